"""The manual's examples run as a reader would run them, and print what they say."""

import doctest
import functools
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import chebylat as cl
from tests.support.cases import PUBLIC_NAMES

ROOT = Path(__file__).parents[1]
EXAMPLES = {
    page.name: "".join(blocks)
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if (blocks := re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S))
}


@pytest.mark.optimised
@pytest.mark.parametrize("page", EXAMPLES)
def test_the_examples_print_what_they_say(page, tmp_path):
    command = [sys.executable, "-c", EXAMPLES[page]]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert result.stdout.splitlines() == re.findall(r"print\(.*\)  # (.*)", EXAMPLES[page])


@pytest.mark.optimised
@pytest.mark.parametrize("name", PUBLIC_NAMES)
def test_each_public_docstring_has_an_example_that_holds(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    public = functools.reduce(getattr, name.split("."), cl)
    names = {"cl": cl, "jax": jax, "jnp": jnp, "np": np}
    docstrings = doctest.DocTestFinder().find(public, name, module=False, globs=names)
    assert docstrings[0].examples
    # As a new user starts.
    with jax.enable_x64(False):
        failures = [doctest.DocTestRunner().run(docstring).failed for docstring in docstrings]
    plt.close("all")
    assert not any(failures)


@pytest.mark.quick
def test_the_reference_lists_every_public_name():
    listed = re.findall(r"^::: chebylat\.(.*)", (ROOT / "docs/reference.md").read_text(), re.M)
    assert set(listed) == set(PUBLIC_NAMES)
