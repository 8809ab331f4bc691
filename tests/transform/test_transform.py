import functools
import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.fft

import chebylat as cl
from chebylat._jax import fourier
from chebylat._kernels import dct
from chebylat._kernels.axis import Axis
from tests.support import oracle
from tests.support.cases import FAMILIES, VARIETY, assert_close, each, random_points, random_series

pytestmark = pytest.mark.quick

REFERENCE = json.loads((Path(__file__).parents[1] / "fixtures/reference.json").read_text())


@each(VARIETY)
def test_transform_agrees_with_a_dense_solve(lattice, rng):
    values = rng.normal(size=lattice.size)
    p = cl.interpolate(values, lattice)
    modes, coefficients = oracle.interpolant(lattice, values)
    dense = np.asarray(p.to_dense())
    expected = np.zeros(np.maximum(dense.shape, modes.max(axis=0) + 1))
    expected[tuple(modes.T)] = coefficients
    assert_close(dense, expected[tuple(map(slice, dense.shape))])
    assert_close(p.values, values)


@each(FAMILIES)
def test_each_coefficient_belongs_to_its_mode(lattice):
    dense = np.asarray(cl.Series(lattice, np.eye(lattice.size)).to_dense())
    assert_close(abs(dense).sum(axis=tuple(range(lattice.dim))), np.ones(lattice.size))
    first = [np.argwhere(dense[..., i])[0] for i in range(lattice.size)]
    np.testing.assert_array_equal(first, lattice.modes)


@pytest.mark.parametrize("degree", [4, 5, (2, 6, 3)])
@pytest.mark.parametrize("family", ["cartesian", "hexagonal", "octagonal", "bcc", "fcc"])
def test_every_mode_within_the_degree_is_reproduced(family, degree):
    dim = 3 if family in ("bcc", "fcc") else 2
    degree = np.broadcast_to(degree, 3)[:dim].tolist()
    lattice = cl.cartesian(degree, 2) if family == "cartesian" else getattr(cl, family)(degree)
    modes, x = oracle.ellipsoid(degree), random_points(lattice)
    p = cl.interpolate(oracle.chebyshev(modes, lattice.points), lattice)
    assert_close(p(x), oracle.chebyshev(modes, x))


@pytest.mark.parametrize("degree", [4, 5])
def test_padua_reproduces_its_total_degree(degree):
    lattice = cl.padua(degree)
    modes = [k for k in np.ndindex(degree + 1, degree + 1) if sum(k) <= degree]
    p, x = cl.interpolate(oracle.chebyshev(modes, lattice.points), lattice), random_points(lattice)
    assert_close(p(x), oracle.chebyshev(modes, x))


@pytest.mark.parametrize(
    "lattice",
    [
        *map(cl.padua, (1, 6, 7, 260)),
        cl.Lattice((4, 7), [(0, 0), (0.5, 0.5)]),
        cl.Lattice((7, 4), [(0.5, 0.5), (0, 0)]),
        cl.Lattice((5, 6), [(0, 0.5), (0.5, 0.5)]),
    ],
    ids=repr,
)
def test_hfft_equals_ilfft(lattice, rng):
    data = rng.normal(size=lattice.size)
    for function in (cl.transform, cl.inverse_transform):
        assert_close(
            function(lattice, data, method="hfft"), function(lattice, data, method="ilfft")
        )


@each(FAMILIES)
@pytest.mark.parametrize("function", [cl.transform, cl.inverse_transform])
def test_adjoint_identity(lattice, function, rng):
    u, v = jnp.asarray(rng.normal(size=(2, lattice.size)))
    (adjoint,) = jax.linear_transpose(functools.partial(function, lattice), u)(v)
    assert_close(adjoint @ u, v @ function(lattice, u))


@pytest.mark.parametrize("offset", [0.0, 0.5, 0.25, 0.1])
@pytest.mark.parametrize(("period", "radix"), [(24, 4), (45, 5), (30, 15)])
def test_the_three_dct_algorithms_agree_with_the_waves(period, radix, offset, rng):
    axis = Axis(period, offset)
    waves = axis.phasors(axis.steps()).real
    spectra = rng.normal(size=(3, axis.waves)) * axis.visible()
    for algorithm in (dct._DenseDct(axis), dct._Split(axis, radix), dct._FFT(axis)):

        @jax.jit
        def both(spectra, samples, algorithm=algorithm):
            return algorithm.synthesise(spectra, axis.steps() % period), algorithm.analyse(samples)

        samples, recovered = both(spectra, spectra @ waves)
        assert_close(samples.T, spectra @ waves)
        assert_close(recovered.T, spectra)


@pytest.mark.parametrize("devices", [1, 2])
@pytest.mark.parametrize("n", [1, 30, 67, 2 * 131, 65 * 66])
def test_both_ffts_agree_with_numpys(n, devices, monkeypatch, rng):
    monkeypatch.setattr(fourier, "devices_of", lambda _: devices)
    jax.clear_caches()
    samples = rng.normal(size=(3, n))
    sums = np.fft.rfft(samples)
    assert_close(jax.jit(lambda: fourier.rfft(jnp.asarray(samples)))(), sums, 1e-14)
    assert_close(jax.jit(lambda: fourier.irfft(jnp.asarray(sums), n))(), samples, 1e-14)


@pytest.mark.parametrize("shape", [(4001,), (513, 40), (20, 1010)])
@pytest.mark.parametrize("kind", [1, 2])
def test_long_axes_agree_with_scipy(shape, kind, rng):
    values = rng.normal(size=shape)
    lattice = cl.Lattice([2 * (n + kind - 2) for n in shape], [[(kind - 1) / 2] * len(shape)])
    expected = scipy.fft.dctn(values, kind, norm="forward")
    for axis, n in enumerate(shape):
        np.moveaxis(expected, axis, 0)[1 : n + kind - 2] *= 2
    assert_close(cl.transform(lattice, values.ravel()), expected.ravel())
    assert_close(cl.inverse_transform(lattice, expected.ravel()), values.ravel())


@pytest.mark.parametrize("lattice", [cl.hexagonal(300), cl.octagonal(300), cl.fcc(40)], ids=repr)
def test_large_lattices_match_a_closed_form(lattice):
    def f(x):
        return jnp.cos(9 * x[0] - 7 * x[1] + 5 * x[-1])

    p, x = cl.interpolate(f, lattice), random_points(lattice)
    assert_close(p(x), jax.vmap(f)(x))
    assert_close(p.values, jax.vmap(f)(lattice.points))


@pytest.mark.parametrize("case", REFERENCE["dense"]["cases"], ids=lambda case: str(case["periods"]))
def test_reference_interpolants(case):
    lattice = cl.Lattice(case["periods"], case["motif"])
    a = jnp.array([1, -0.5, 0.75, 0.25])[: lattice.dim]
    p = cl.interpolate(lambda x: jnp.exp(a @ x) / (1 + jnp.sum((x - 0.2) ** 2)), lattice)
    assert lattice.size == case["size"]
    found = p(case["at"]), cl.derivative(p, 0)(case["at"]), cl.integral(p)
    assert found == pytest.approx((case["value"], case["d_dx0"], case["integral"]), abs=1e-11)


def test_reference_padua_points():
    def franke(point):
        x, y = 9 * point
        return (
            0.75 * jnp.exp(-((x - 2) ** 2 + (y - 2) ** 2) / 4)
            + 0.75 * jnp.exp(-((x + 1) ** 2) / 49 - (y + 1) / 10)
            + 0.5 * jnp.exp(-((x - 7) ** 2 + (y - 3) ** 2) / 4)
            - 0.2 * jnp.exp(-((x - 4) ** 2) - (y - 7) ** 2)
        )

    expected, square = REFERENCE["padua_franke"], [(0, 1), (0, 1)]
    nodes = sorted(np.round(np.asarray(cl.padua(2).points), 14).tolist())
    assert nodes == sorted(expected["degree_2_nodes_on_square"])
    p = cl.interpolate(franke, cl.padua(20, domain=square))
    assert p([0.5, 0.5]) == pytest.approx(expected["degree_20_at_centre"], abs=1e-13)
    assert p([1, 1]) == pytest.approx(expected["degree_20_at_1_1"], abs=1e-13)
    fine = cl.interpolate(franke, cl.padua(100, domain=square))
    assert cl.integral(fine) == pytest.approx(expected["integral"], abs=1e-14)


def test_components_and_batches_are_transformed_alike():
    lattice = FAMILIES["bcc"]
    values = random_series(lattice, 2, 3, dtype=complex).coefficients
    whole = cl.transform(lattice, values)
    one = cl.transform(lattice, values[:, 1, 2].real) + 1j * cl.transform(
        lattice, values[:, 1, 2].imag
    )
    assert_close(whole[:, 1, 2], one)
    assert_close(jax.vmap(cl.transform, (None, 1), 1)(lattice, values), whole)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (
            lambda: cl.transform(cl.padua(2), np.ones(5)),
            ValueError,
            r"\(6, \*value_shape\).*\(5,\)",
        ),
        (lambda: cl.inverse_transform(cl.padua(2), 1.0), ValueError, "`coefficients` must have"),
        (lambda: cl.transform(np.ones(6), cl.padua(2)), TypeError, "order of the arguments"),
        (lambda: cl.transform(cl.padua(2), "six"), TypeError, "array of numbers"),
        (lambda: cl.transform(cl.padua(2), np.ones(6), method="fft"), ValueError, "got 'fft'"),
        (lambda: cl.transform(cl.bcc(1), np.ones(9), method="hfft"), ValueError, "method='ilfft'"),
    ],
)
def test_bad_input_is_refused(call, error, message):
    with pytest.raises(error, match=message):
        call()
