import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import chebylat as cl
from chebylat._fit import inverse, precondition
from chebylat._jax import programs
from tests.support import oracle
from tests.support.cases import FAMILIES, assert_close, each, random_points, random_series


def basis_at(lattice, x):
    return oracle.evaluate(cl.Series(lattice, np.eye(lattice.size)), x)


def pseudo_inverse(lattice, x, weights, smoothing):
    roughness = np.sqrt(smoothing) * np.diag((lattice.modes**2).sum(axis=1))
    matrix = np.vstack([np.sqrt(weights)[:, None] * basis_at(lattice, x), roughness])
    return np.linalg.pinv(matrix)[:, : len(x)] * np.sqrt(weights)


@pytest.fixture(params=["dense", "joint", "separable"])
def each_solver(request, monkeypatch):
    if request.param == "either":
        monkeypatch.setattr(inverse, "_MOST_QUICK_WORK", 0)
    elif request.param != "dense":
        monkeypatch.setattr(inverse, "_MOST_DENSE_ENTRIES", 0)
    if request.param == "separable":
        monkeypatch.setattr(precondition, "LARGEST_GRAM", 0)
    yield
    programs.OPERATORS.clear()


@each(FAMILIES)
def test_fit_agrees_with_dense_least_squares(lattice, rng):
    x = random_points(lattice, 3 * lattice.size)
    y = rng.normal(size=len(x))
    assert_close(
        cl.fit(x, y, lattice).coefficients, np.linalg.lstsq(basis_at(lattice, x), y)[0], 1e-8
    )


@pytest.mark.parametrize(("count", "smoothing"), [(400, 0), (400, 0.1), (20, 1e-4)])
def test_weights_smoothing_components_and_gradients(count, smoothing, each_solver, rng):
    lattice = FAMILIES["octagonal"]
    x, weights = random_points(lattice, count), rng.uniform(0, 2, count) * (np.arange(count) > 2)
    y = rng.normal(size=(count, 2)) * [1e-50, 1e50 + 1e40j]
    inverse = pseudo_inverse(lattice, x, weights, smoothing)

    def coefficients(y):
        return cl.fit(x, y, lattice, weights=weights, smoothing=smoothing).coefficients

    found, pull_back = jax.vjp(coefficients, jnp.asarray(y))
    cotangent = rng.normal(size=found.shape) + 0j
    for column in range(2):
        assert_close(found[:, column], inverse @ y[:, column], 1e-11)
    assert_close(pull_back(cotangent)[0], inverse.T @ cotangent, 1e-11)


@pytest.mark.parametrize("each_solver", ["either"], indirect=True)
def test_the_iteration_gives_way_to_qr_where_it_would_fail(each_solver, rng):
    lattice, y = cl.cartesian(6, 1), rng.normal(size=40)

    @jax.jit
    def fit_and_slope(x):
        found, pull_back = jax.vjp(lambda y: cl.fit(x, y, lattice).coefficients, y)
        return found, pull_back(np.ones(7))[0]

    # The narrow points have a condition number of 1e8, whose square no Gram matrix resolves.
    for width, tolerance in [(1, 1e-13), (0.05, 1e-6)]:
        x = np.linspace([-width], [width], 40)
        expected = pseudo_inverse(lattice, x, np.ones(40), 0)
        found, slope = fit_and_slope(x)
        assert_close(found, expected @ y, tolerance)
        assert_close(slope, expected.sum(axis=0), tolerance)


def test_grids_masks_and_samples_of_weight_zero(rng):
    lattice = cl.padua(2)
    x, y = rng.uniform(-1, 1, (4, 5, 2)), rng.normal(size=(4, 5, 2))
    kept = np.ones((4, 5), bool)
    kept[0, :3] = False
    matrix = np.linalg.pinv(basis_at(lattice, x[kept]))
    x[0, 0], x[0, 1], y[0, 2, 1] = np.nan, 7, np.inf
    masked_x, masked_y = np.ma.masked_outside(x, -1, 1), np.ma.masked_invalid(y)
    masked_x[0, 0, 0] = np.ma.masked
    for p in [
        cl.fit(x, y, lattice, weights=kept),
        cl.fit(masked_x, masked_y, lattice),
        cl.fit(x, y, lattice, weights=np.ma.array(np.ones((4, 5), bool), mask=~kept)),
    ]:
        assert_close(p.coefficients, matrix @ y[kept])

    def first(y, weights):
        return cl.fit(x, y, lattice, weights=weights).coefficients[0, 0]

    in_y, in_weights = jax.jit(jax.grad(first, (0, 1)))(y, 1.0 * kept)
    assert_close(in_y[kept, 0], matrix[0])
    assert not in_y[~kept].any() and np.isfinite(in_weights).all()
    with pytest.raises(ValueError, match=r"`x\[0, 0\]` is \[nan nan\], and 1 of 20"):
        cl.fit(x, y, lattice)


def test_a_large_fit_never_forms_its_matrix(rng):
    lattice = cl.bcc(18)
    shapes = jax.ShapeDtypeStruct((10**5, 3), float), jax.ShapeDtypeStruct((10**5,), float)
    compiled = jax.jit(cl.fit).lower(*shapes, lattice).compile()
    assert lattice.size > 4900
    assert compiled.memory_analysis().temp_size_in_bytes < 1e9  # the matrix would take 4e9


def test_uniform_points_that_leave_the_corners_nearly_bare(rng):
    p, x = random_series(cl.hexagonal(30)), rng.uniform(-1, 1, (12_000, 2))
    assert len(x) * p.lattice.size > inverse._MOST_DENSE_ENTRIES
    assert_close(cl.fit(x, oracle.evaluate(p, x), p.lattice).coefficients, p.coefficients, 1e-11)


def test_gradients_in_the_smoothing_and_the_points(rng):
    lattice = cl.padua(4)
    x, y = 0.9 * random_points(lattice, 30), rng.normal(size=30)

    @jax.jit
    def total(t):
        return cl.integral(cl.fit(x * t, y, lattice, smoothing=0.01 * t))

    assert_close(jax.grad(total)(1.0), (total(1 + 1e-5) - total(1 - 1e-5)) / 2e-5, 1e-7)


@pytest.mark.parametrize("each_solver", ["dense", "joint"], indirect=True)
def test_derivatives_at_zero_smoothing_and_zero_weight(each_solver, rng):
    lattice = cl.cartesian(3, 1)
    x, y = 0.9 * random_points(lattice, 9), rng.normal(size=9)
    arguments = x, y, rng.uniform(1, 2, 9) * (np.arange(9) > 1), 0.0

    def ours(x, y, weights, smoothing):
        return cl.fit(x, y, lattice, weights=weights, smoothing=smoothing).coefficients

    def normal_equations(x, y, weights, smoothing):
        basis = jnp.cos(np.arange(4) * jnp.arccos(x))
        gram = (basis.T * weights) @ basis + smoothing * np.diag(np.arange(4.0) ** 4)
        return jnp.linalg.solve(gram, (basis.T * weights) @ y)

    def derivatives(f):
        def loss(*arguments):
            return (f(*arguments) ** 2).sum()

        # Forward over reverse, so both modes and the second order.
        directions = (x**2, y**2, np.ones(9), 1.0)
        return jax.jit(lambda: jax.jvp(jax.grad(loss, range(4)), arguments, directions))()

    jax.tree.map(
        lambda a, b: assert_close(a, b, 1e-12), derivatives(ours), derivatives(normal_equations)
    )


@pytest.mark.parametrize("each_solver", ["dense", "joint"], indirect=True)
def test_a_bad_member_of_a_batch_is_nan_alone(each_solver):
    lattice, y = cl.cartesian(2, 1), np.arange(5.0)
    good = np.linspace([-1], [1], 5)

    def loss(y, x, later):
        return later * cl.fit(x, y, lattice).coefficients[0]

    # Fit for use; undetermined; outside the box; a NaN later in the loss.
    batch = y, np.stack([good, 0 * good, 2 * good, good]), np.array([1, 1, 1, np.nan])
    program = jax.jit(jax.vmap(jax.value_and_grad(loss), (None, 0, 0))).lower(*batch)
    values, slopes = program.compile()(*batch)
    assert_close(slopes[0], np.linalg.pinv(basis_at(lattice, good))[0])
    assert_close(values[0], 2.0)
    assert np.isnan(values[1:]).all() and np.isnan(slopes[1:]).all()
    assert "callback" not in program.as_text()


def test_single_precision(each_solver, strict):
    lattice = FAMILIES["hexagonal"]
    p, x = random_series(lattice), random_points(lattice, 600)
    y = oracle.evaluate(p, x)
    with jax.enable_x64(False):
        found = cl.fit(x, y, lattice).coefficients
    assert found.dtype == np.float32
    assert_close(found, p.coefficients, 1e-4)


def test_points_on_a_line_do_not_determine_a_surface(each_solver):
    x = np.linspace([-1, -1], [1, 1], 100)
    with pytest.raises(ValueError, match="do not determine 10 coefficients"):
        cl.fit(x, x[:, 0], cl.padua(3))
    assert np.isnan(jax.jit(cl.fit)(x, x[:, 0], cl.padua(3)).coefficients).all()


X, Y = random_points(cl.padua(2), 8), np.arange(8.0)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("x", "y", "options", "message"),
    [
        (X[:5], Y[:5], {}, "5 points of positive weight are too few for 6 coefficients"),
        (X, Y, {"weights": Y > 4}, "3 points of positive weight"),
        (X, np.where(Y == 3, np.nan, Y), {}, r"`y\[3\]` is nan"),
        (X + np.array([0, np.inf]), Y, {}, "8 of 8 are not finite"),
        (X * 1.01, Y, {}, "outside the domain"),
        (X, Y, {"weights": Y - 1}, r"`weights\[0\]` is -1.0"),
        (X, Y, {"weights": Y[1:]}, r"shape \(8,\)"),
        (X, Y, {"smoothing": -1}, "finite number from 0"),
        (X.T, Y, {}, r"shape \(m, 2\)"),
        (X, Y[1:], {}, r"shape \(8, \*value_shape\)"),
    ],
)
def test_bad_input_is_refused(x, y, options, message):
    with pytest.raises(ValueError, match=message):
        cl.fit(x, y, cl.padua(2), **options)


class Warped(eqx.Module):
    """A larger model: a series after a learnt linear map."""

    series: cl.Series
    linear: eqx.nn.Linear

    def __call__(self, x):
        return self.series(jnp.tanh(self.linear(x)))


@pytest.mark.parametrize("optimiser", [optax.adam(0.02), optax.lbfgs()], ids=["adam", "lbfgs"])
@pytest.mark.parametrize("alone", [True, False])
def test_optax_trains_a_series_as_it_is(optimiser, alone):
    lattice = cl.hexagonal(4)
    x = random_points(lattice, 200)
    y = np.sin(x[:, 0] + x[:, 1] / 2)
    model = cl.Series(lattice, np.zeros(lattice.size))
    if not alone:
        model = Warped(model, eqx.nn.Linear(2, 2, key=jax.random.key(0)))

    def loss(model):
        return jnp.mean((jax.vmap(model)(x) - y) ** 2)

    def step(carry, _):
        model, state = carry
        value, gradient = jax.value_and_grad(loss)(model)
        extras = {"value": value, "grad": gradient, "value_fn": loss}
        updates, state = optimiser.update(gradient, state, model, **extras)
        return (optax.apply_updates(model, updates), state), None

    (model, _), _ = jax.lax.scan(step, (model, optimiser.init(model)), length=400)
    assert (model if alone else model.series).lattice == lattice
    assert loss(model) < 1e-3 * np.mean(y**2)
