"""The manual's examples run as a reader would run them, and print what they say."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

import chebylat as cl

ROOT = Path(__file__).parents[1]
EXAMPLES = {
    page.name: "".join(blocks)
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if (blocks := re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S))
}
SLOW_PAGES = {"inverse.md", "recipes.md"}


@pytest.mark.parametrize(
    "page",
    [pytest.param(page, marks=pytest.mark.slow if page in SLOW_PAGES else ()) for page in EXAMPLES],
)
def test_the_examples_print_what_they_say(page, tmp_path):
    command = [sys.executable, "-c", EXAMPLES[page]]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert result.stdout.splitlines() == re.findall(r"print\(.*\)  # (.*)", EXAMPLES[page])


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"^::: chebylat\.(.*)", (ROOT / "docs/reference.md").read_text(), re.M)
    inner = [f"{name}.{entry}" for name in ("pde", "plot") for entry in getattr(cl, name).__all__]
    assert {*listed, "pde", "plot"} == {*cl.__all__, *inner}
