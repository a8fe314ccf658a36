"""MkDocs hooks that bring the pages at the root and the notebooks into the site, and render its formulas.

The pages are written to be read as plain files too. Formulas become MathML, which browsers draw without a script.
"""

import re
from pathlib import Path

import nbformat
from latex2mathml.converter import convert
from mkdocs.structure.files import File
from nbconvert import MarkdownExporter

ROOT = Path(__file__).parent.parent
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
FROM_ROOT = {"README.md": "index.md", "CHANGELOG.md": "changelog.md", "CONTRIBUTING.md": "contributing.md"}


def on_config(config):
    (section,) = (entry["Notebooks"] for entry in config.nav if "Notebooks" in entry)
    section[:] = [f"notebooks/{path.stem}.md" for path in NOTEBOOKS]


def on_files(files, config):
    pages = {page: (ROOT / name).read_text("utf-8") for name, page in FROM_ROOT.items()}
    pages |= {f"{name}.txt": (ROOT / name).read_text("utf-8") for name in ("LICENSE", "CITATION.cff")}
    for path in NOTEBOOKS:
        notebook = nbformat.read(path, 4)
        notebook.metadata["language_info"] = {"name": "python"}
        text, resources = MarkdownExporter().from_notebook_node(notebook, {"unique_key": path.stem})
        pages[f"notebooks/{path.stem}.md"] = text
        pages |= {f"notebooks/{name}": picture for name, picture in resources["outputs"].items()}
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))


def _in_site(link):
    """A link between the repository's files, as one between the site's."""
    path, _, anchor = re.sub(r"^(\.\./|docs/)", "", link[1]).partition("#")
    path = {**FROM_ROOT, "notebooks/": f"notebooks/{NOTEBOOKS[0].stem}.md"}.get(path, path.replace(".ipynb", ".md"))
    return f"]({path}{'.txt' * (path in ('LICENSE', 'CITATION.cff'))}{'#' * bool(anchor)}{anchor})"


def on_page_markdown(markdown, page, **_):
    if not page.file.src_uri.startswith("notebooks/"):
        markdown = re.sub(r"\]\((?!https?:)([^)\s]+)\)", _in_site, markdown)
    return re.sub(
        r"```math\n(.*?)```",
        lambda fence: f"<div>{convert(fence[1], display='block')}</div>",
        markdown,
        flags=re.DOTALL,
    )
