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
from surface import public_names
from truth import ROOT

import rexpi_jax as rx

FOLDERS = sorted(path.parent for path in (ROOT / "rexpi_jax").glob("*/__init__.py"))


NAMES = public_names()
PUBLIC = {
    name: value
    for name, value in NAMES.items()
    if (inspect.isfunction(value) or inspect.isclass(value) or name.rpartition(".")[0] not in NAMES)
    and not name.endswith(("__getitem__", "__len__"))
}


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
    (sentence,) = re.findall(r"Of the other folders, it may import (.*)", (folder / "__init__.py").read_text("utf-8"))
    imports = [node for path in folder.glob("*.py") for node in ast.walk(ast.parse(path.read_text("utf-8")))]
    outside = {
        (node.module or "").split(".")[0] for node in imports if isinstance(node, ast.ImportFrom) and node.level == 2
    }
    assert outside & {other.name for other in FOLDERS} <= set(re.findall(r"`(\w+)`", sentence))
