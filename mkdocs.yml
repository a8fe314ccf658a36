site_name: rexpi-jax
site_description: Unitary best rational approximation to exp(iωx), in JAX
use_directory_urls: false  # so that the site opens from a folder too
hooks: [tools/site_hooks.py]
watch: [README.md, CHANGELOG.md, CONTRIBUTING.md, notebooks, rexpi_jax]

theme:
  name: material
  font: false  # nothing comes from the network
  features: [content.code.copy, navigation.sections]
  palette:
    - {media: "(prefers-color-scheme: light)", scheme: default}
    - {media: "(prefers-color-scheme: dark)", scheme: slate}

nav:
  - Home: index.md
  - Coming from another package: migrating.md
  - Approximants: [solving.md, derivatives.md, choosing.md, sweeps.md, other-methods.md, coefficients.md, command-line.md]
  - Simulations: [propagation.md, driven.md, recipes.md, nonlinear.md]
  - In JAX programs: [transformations.md, devices.md]
  - Notebooks: []  # the hooks fill it
  - Background: [reference.md, method.md, performance.md, paper.md, changelog.md, contributing.md]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            filters: ["!^_", "^__call__$"]
            heading_level: 3
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
