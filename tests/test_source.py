"""The source keeps what it says of itself: its examples run, and its folders import only what they may."""

import ast
import doctest
import inspect
import re

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from surface import members, public_names
from truth import ROOT

import rexpi_jax as rx

PACKAGE = ROOT / "rexpi_jax"
FOLDERS = sorted(path.parent for path in PACKAGE.glob("*/__init__.py"))


NAMES = public_names()
PUBLIC = {
    name: value
    for name, value in NAMES.items()
    if (inspect.isfunction(value) or inspect.isclass(value) or name.rpartition(".")[0] not in NAMES)
    and not name.endswith(("__getitem__", "__len__"))
    and not re.match(r"diffrax\.\w+\.", name)  # diffrax calls these methods, and documents them
}


@pytest.mark.filterwarnings("ignore:Complex dtype support in Diffrax", "ignore::DeprecationWarning:(diffrax|equinox)")
@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_docstring_gives_its_arguments_its_result_and_an_example_that_runs(name):
    text = inspect.getdoc(PUBLIC[name])
    if inspect.isfunction(PUBLIC[name]):
        arguments = set(inspect.signature(PUBLIC[name]).parameters) - {"self"}
        assert arguments <= set(re.findall(r"^    (\w+): ", text, re.MULTILINE))
        assert "\nReturns:\n" in text
    example = doctest.DocTestParser().get_doctest(text, {"jax": jax, "jnp": jnp, "np": np, "rx": rx}, name, None, 0)
    failed, attempted = doctest.DocTestRunner(verbose=False).run(example)
    plt.close("all")
    assert attempted
    assert not failed


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_a_folder_imports_only_what_it_says(folder):
    (sentence,) = re.findall(
        r"Of the other folders, it may import ([^.]*)", (folder / "__init__.py").read_text("utf-8")
    )
    outside = set()
    for path in folder.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(path.relative_to(PACKAGE).parts):
                outside.add((node.module or "").split(".")[0])
    assert outside & {other.name for other in FOLDERS} <= set(re.findall(r"`(\w+)`", sentence))


def test_only_runtime_knows_the_insides_of_jax():
    unstable = re.compile(r"\bjax\.(core|extend|interpreters|experimental|lib)\b|from jax import .*\b(core|extend)\b")
    for path in PACKAGE.rglob("*.py"):
        text = path.read_text("utf-8")
        assert not re.search(r"jax\._src|jaxlib\.[a-z]|find_top_trace|ClosedJaxpr\(", text), path
        assert path.parent.name == "runtime" or not unstable.search(text), path


def test_only_runtime_names_a_platform():
    named = re.compile(r"""["'](cpu|gpu|cuda|rocm|tpu)["']|\.platform\b|platform_dependent|default_backend""")
    compared = re.compile(r"import .*\b[CG]PU\b|machine\.name [=!]=")
    for path in PACKAGE.rglob("*.py"):
        text = path.read_text("utf-8")
        assert path.parent.name == "runtime" or not (named.search(text) or compared.search(text)), path


def test_few_modules_lie_at_the_top():
    assert len([path for path in PACKAGE.glob("*.py") if path.name[0] != "_"]) <= 4


def test_a_public_class_shows_no_undocumented_method():
    r = rx.pade(2, 1.0)
    results = [r.product_form(), r.partial_fractions(), rx.propagator(1.0, (-1, 1)).factor(np.eye(2))]
    for cls in [*filter(inspect.isclass, PUBLIC.values()), *map(type, results)]:
        for name in members(cls):
            member = getattr(cls, name, None)
            is_method = inspect.isroutine(member) or isinstance(member, property)
            is_of_diffrax = any(name in vars(base) for base in cls.__mro__ if base.__module__.startswith("diffrax"))
            if name[0] != "_" and is_method and not is_of_diffrax:
                assert inspect.getdoc(member), (cls, name)
