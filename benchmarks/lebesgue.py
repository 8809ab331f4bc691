"""The growth of the Lebesgue constant, which the paper puts at (log n)^dim."""

import functools

import numpy as np

import chebylat as cl

from .harness import table

PLANE = {
    "cartesian": functools.partial(cl.cartesian, dim=2),
    "padua": cl.padua,
    "hexagonal": cl.hexagonal,
    "octagonal": cl.octagonal,
}
SOLID = {"cartesian": functools.partial(cl.cartesian, dim=3), "bcc": cl.bcc, "fcc": cl.fcc}


def main() -> None:
    for dim, families, degrees in ((2, PLANE, (8, 16, 32, 64, 128)), (3, SOLID, (4, 8, 16, 32))):
        constants = {
            name: [float(cl.lebesgue_constant(family(n))) for n in degrees]
            for name, family in families.items()
        }
        header = [f"{dim}-D", *(f"n = {n}" for n in degrees)]
        rows = ([name, *(f"{c:.1f}" for c in row)] for name, row in constants.items())
        table(f"The Lebesgue constant in {dim}-D", header, rows)
        growth = np.log(degrees) ** dim
        rows = ([name, *(f"{c:.2f}" for c in row / growth)] for name, row in constants.items())
        table(f"The same, over (ln n)^{dim}", header, rows)
