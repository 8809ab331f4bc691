"""The growth of the Lebesgue constant, which the paper puts at (log n)^dim."""

import functools
import math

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
        rows = []
        for name, family in families.items():
            constants = {n: float(cl.lebesgue_constant(family(n))) for n in degrees}
            cells = [f"{c:.1f} ({c / math.log(n) ** dim:.2f})" for n, c in constants.items()]
            rows.append([name, *cells])
        header = [f"{dim}-D", *(f"n = {n}" for n in degrees)]
        table(f"Lebesgue constant, and in brackets over (ln n)^{dim}", header, rows)
