import jax
import numpy as np
import pytest

import chebylat as cl
from tests.support import oracle
from tests.support.cases import assert_close, random_points

LATTICE = cl.hexagonal(6)
(COUNT,) = jax.export.symbolic_shape("count")


def round_trip(function, *arguments):
    exported = jax.export.export(jax.jit(function))(*arguments)
    return jax.export.deserialize(exported.serialize())


@pytest.mark.parametrize("count", [200, COUNT], ids=str)
def test_an_exported_fit_is_the_least_squares_one(count, rng):
    shapes = jax.ShapeDtypeStruct((count, 2), float), jax.ShapeDtypeStruct((count,), float)
    program = round_trip(lambda x, y: cl.fit(x, y, LATTICE), *shapes)
    x, y = random_points(LATTICE, 200), rng.normal(size=200)
    basis = oracle.evaluate(cl.Series(LATTICE, np.eye(LATTICE.size)), x)
    assert_close(program.call(x, y).coefficients, np.linalg.lstsq(basis, y)[0], 1e-11)


def test_an_exported_regression_takes_any_number_of_points(rng):
    x = random_points(LATTICE, 200)
    y = np.sin(x.sum(axis=1)) + 0.1 * rng.normal(size=200)
    r = cl.regress(x, y, LATTICE)

    def everything(r, points):
        slopes = jax.grad(lambda points: r.std(points).sum())(points)
        return r.series(points), r.std(points), slopes, r.refit(2 * y), r

    program = round_trip(everything, r, jax.ShapeDtypeStruct((COUNT, 2), float))
    for count in (3, 30_000):
        points = random_points(LATTICE, count)
        jax.tree.map(assert_close, program.call(r, points), jax.jit(everything)(r, points))
