import dataclasses
import hashlib
import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import chebylat as cl
from tests.support import oracle
from tests.support.cases import FAMILIES, VARIETY, assert_close, each

pytestmark = pytest.mark.quick

EUCLIDEAN = [(cl.hexagonal, 2), (cl.octagonal, 2), (cl.bcc, 3), (cl.fcc, 3)]


def reproduced_modes(lattice):
    """The modes that are a basis function on their own, by the dense construction."""
    modes, combinations = oracle.basis(lattice.periods, lattice.motif, lattice.scale)
    projector = combinations @ np.linalg.pinv(combinations)
    return set(map(tuple, modes[abs(np.diag(projector) - 1) < 1e-9].tolist()))


@each(VARIETY)
def test_nodes_follow_the_definition(lattice):
    expected = oracle.to_box(lattice, oracle.nodes(lattice.periods, lattice.motif))
    points = np.asarray(lattice.points)
    np.testing.assert_allclose(points, expected, rtol=0, atol=1e-14)
    for coordinate, (low, high) in zip(points.T, lattice.domain, strict=True):
        near_boundary = np.minimum(coordinate - low, high - coordinate) < 1e-9
        assert set(coordinate[near_boundary]) <= {low, high}


@each(VARIETY)
def test_degrees_are_the_largest_fully_reproduced(lattice):
    reproduced = reproduced_modes(lattice)
    box = np.ndindex(*np.max(list(reproduced), axis=0) + 2)
    missing = np.array([k for k in box if k not in reproduced])
    assert lattice.total_degree == missing.sum(axis=1).min() - 1
    assert lattice.euclidean_degree == math.ceil(np.linalg.norm(missing, axis=1).min()) - 1


@pytest.mark.parametrize(("family", "dim"), EUCLIDEAN)
@given(data=st.data())
def test_a_family_holds_its_ellipsoid(family, dim, data):
    degree = data.draw(st.tuples(*[st.integers(0, 15 - 3 * dim)] * dim))
    assert set(map(tuple, oracle.ellipsoid(degree).tolist())) <= reproduced_modes(family(degree))


@pytest.mark.parametrize(("family", "dim"), EUCLIDEAN)
def test_no_smaller_member_of_a_family_would_do(family, dim):
    for degree in range(4, 24):
        lattice = family(degree)
        assert lattice.euclidean_degree >= degree
        steps = np.eye(2, dtype=int) if family is cl.hexagonal else np.full((1, dim), 2)
        for step in steps:
            assert cl.Lattice(lattice.periods - step, lattice.motif).euclidean_degree < degree


def test_counts_of_the_paper():
    lattices = cl.cartesian(8, 2), cl.hexagonal(8), cl.padua(11)
    assert [lattice.size for lattice in lattices] == [81, 68, 78]
    assert [lattice.euclidean_degree for lattice in lattices] == [8, 8, 8]
    assert cl.bcc(32).size <= 25_991


@pytest.mark.parametrize(
    ("lattice", "limit"),
    [
        (cl.cartesian(200, 2), math.pi / 4),
        (cl.cartesian(60, 3), math.pi / 6),
        (cl.padua(400), math.pi / 4),
        (cl.Lattice((400, 700), cl.hexagonal(1).motif), 2 * math.pi / 7),
        (cl.hexagonal(256), math.pi / math.sqrt(12)),
        (cl.octagonal(256), 2 * math.pi / 7),
        (cl.bcc(128), math.pi / math.sqrt(18)),
        (cl.fcc(128), math.pi * math.sqrt(3) / 8),
    ],
)
def test_efficiencies_approach_those_of_the_paper(lattice, limit):
    assert lattice.efficiency == pytest.approx(limit, rel=0.025)


@pytest.mark.parametrize("degree", [257, 331, 1021, 4099])
def test_rounding_for_speed_costs_at_most_six_percent(degree):
    assert cl.hexagonal(degree).size <= 1.06 * math.sqrt(3) / 2 * (degree + 2) ** 2


def test_the_order_of_nodes_and_modes_never_changes():
    lattice = cl.Lattice((2, 4), cl.hexagonal(2).motif)
    root = math.sqrt(0.5)
    nodes = [[1, 1], [1, 0], [1, -1], [-1, 1], [-1, 0], [-1, -1], [0, root], [0, -root]]
    assert_close(lattice.points, nodes, 1e-15)
    digest = hashlib.sha256()
    for lattice in [
        *VARIETY.values(),
        cl.best_lattice(3, 7),
        cl.hexagonal(300),
        cl.bcc((300, 9, 2)),
    ]:
        digest.update(repr((lattice.periods, lattice.motif, lattice.modes.tolist())).encode())
    assert digest.hexdigest()[:16] == "7721a805e14758e9"


@each(FAMILIES)
def test_a_lattice_is_a_static_value(lattice):
    twin = cl.Lattice(lattice.periods, lattice.motif, scale=lattice.scale, domain=lattice.domain)
    assert twin == lattice == pickle.loads(pickle.dumps(lattice))
    assert hash(twin) == hash(lattice)
    assert lattice != cl.Lattice(lattice.periods, lattice.motif, scale=lattice.scale)
    assert jax.tree.leaves(lattice) == []
    assert "\n" not in repr(lattice)
    assert repr(lattice) in repr(cl.Series(lattice, np.ones(lattice.size)))
    with pytest.raises(dataclasses.FrozenInstanceError):
        lattice.size = 3


def test_a_lattice_can_be_built_while_tracing():
    area = jax.jit(lambda scale: scale * cl.octagonal(4, domain=[(0, 1), (0, 3)]).weights.sum())
    assert_close(area(2.0), 6.0)


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: cl.bcc(-1), ValueError, "at least 0; got -1"),
        (lambda: cl.bcc(2.5), TypeError, "integer; got 2.5"),
        (lambda: cl.bcc(True), TypeError, "integer; got True"),
        (lambda: cl.bcc((2, 3)), ValueError, r"3 of them.*got \(2, 3\)"),
        (lambda: cl.padua((2, 3)), TypeError, "integer"),
        (lambda: cl.cartesian(3, 0), ValueError, "`dim` must be at least 1"),
        (lambda: jax.jit(cl.bcc)(3), TypeError, "must be static"),
        (lambda: cl.padua(3, domain=[(1, 0), (0, 1)]), ValueError, r"got \(1.0, 0.0\) on axis 0"),
        (lambda: cl.padua(3, domain=[(0, 1), (2, 2)]), ValueError, "low < high"),
        (lambda: cl.padua(3, domain=[(0, 1), (0, np.inf)]), ValueError, "finite"),
        (lambda: cl.padua(3, domain=[(0, 1), (0, np.nan)]), ValueError, "finite"),
        (lambda: cl.padua(3, domain=[(0, 1)]), ValueError, "2 in all"),
        (lambda: cl.padua(3, domain=(0, 1)), ValueError, "pair per axis"),
        (lambda: cl.padua(3, domain=[(0, 1), (0,)]), ValueError, "pair per axis"),
        (lambda: jax.jit(lambda d: cl.padua(3, domain=d))(jnp.eye(2)), TypeError, "static"),
        (lambda: cl.bcc(2000), ValueError, r"have [\d,]{13,} nodes"),
        (lambda: cl.hexagonal(10**9), ValueError, r"2\^31"),
        (lambda: cl.octagonal(10**6), ValueError, r"2\^31"),
        (lambda: cl.cartesian(9, 10), ValueError, "10,000,000,000 nodes"),
        (lambda: cl.Lattice((4, 0), [(0, 0)]), ValueError, "`periods` must be at least 1"),
        (lambda: cl.Lattice((4, 4), [(0, 0.7)]), ValueError, "from 0 to 0.5"),
        (lambda: cl.Lattice((4, 4), [(0, 0), (0, 0)]), ValueError, "distinct"),
        (lambda: cl.Lattice((4, 4), [(0, 0, 0)]), ValueError, "each of 2 offsets"),
        (lambda: cl.Lattice((4, 4), [(0, 0)], scale=(1, -1)), ValueError, "positive"),
        (lambda: cl.Lattice((4,), [(0.2,), (0.2 + 1e-12,)]), ValueError, "not unisolvent"),
        (lambda: cl.Lattice((8, 8), cl.octagonal(1).motif, scale=(3, 4)), ValueError, "not closed"),
    ],
)
def test_bad_input_is_refused(build, error, message):
    with pytest.raises(error, match=message):
        build()
