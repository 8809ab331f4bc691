"""`python -m benchmarks [name ...]` prints the Markdown tables that the docs quote."""

import argparse
import importlib

import jax

from .harness import describe_machine

NAMES = [
    "jobs",
    "evaluation",
    "small",
    "sizes",
    "tables",
    "gridded",
    "pieces",
    "first_calls",
    "pde",
    "pde_first_calls",
    "resolution",
    "materials",
    "flows",
    "eigenmodes",
    "stepping",
    "long_runs",
    "fitting",
    "regression",
    "roots",
    "transforms",
    "scale",
    "boxes",
    "samples",
    "integration",
    "trust",
    "dimensions",
    "sparse",
    "lebesgue",
]

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("names", nargs="*", metavar="name", help=f"any of {NAMES}; the default is all")
names = parser.parse_args().names or NAMES
if not set(names) <= set(NAMES):
    parser.error(f"the benchmarks are {NAMES}; got {names}")

jax.config.update("jax_enable_x64", True)
describe_machine()
for name in names:
    importlib.import_module(f"benchmarks.{name}").main()
