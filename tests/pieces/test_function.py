import functools
import json
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.sharding import AxisType, NamedSharding

import chebylat as cl
from chebylat._lattice.tree import locate_in_numpy, tree_of
from tests.support.rough import LINE, built, by_numpy

FIXTURE = Path(__file__).parent.parent / "fixtures" / "piecewise-version-1.npz"
BOX = [(-1, 1), (0, 2)]


def folded(x, y):
    return np.where(x < 0.25, x * y**2, 1 - x**3 + y)


@functools.cache
def plane():
    return built(folded, BOX, tol=1e-4, breaks=[[], [0.5]])[0]


def line(f, tol=1e-13):
    return built(f, LINE, tol=tol)[0]


def inside(rng, count=40):
    return rng.uniform(*np.transpose(BOX), (count, 2))


@given(st.integers(1, 4), st.integers(1, 60), st.integers(0, 2**16))
def test_the_tree_finds_the_box_of_each_point(dim, count, seed):
    rng = np.random.default_rng(seed)
    domain = np.array(LINE * dim, float)
    boxes = [domain]
    while len(boxes) < count:
        lower = boxes.pop(rng.integers(len(boxes))).copy()
        upper, axis = lower.copy(), rng.integers(dim)
        lower[axis, 1] = upper[axis, 0] = rng.uniform(*lower[axis])
        boxes += [lower, upper]
    boxes = np.array(boxes)
    tree, depth = tree_of(boxes, domain)
    for points in boxes.mean(axis=2), boxes[..., 0]:
        assert locate_in_numpy(tree, depth, points).tolist() == list(range(count))
    assert dim > 1 or depth == (count - 1).bit_length()


@pytest.mark.parametrize(("dim", "shape"), [(1, (2, 3)), (2, ()), (3, ()), (4, ())])
def test_evaluation_matches_numpy_on_every_path(dim, shape, rng):
    p, _ = built(lambda *x: x[0], LINE * dim, tol=1e-3, breaks=[[0.2]] * dim)
    coefficients = rng.normal(size=p.coefficients.shape + shape)
    p = jax.tree.map(lambda _: jnp.asarray(coefficients * (1 + 1j if shape else 1)), p)
    x = rng.uniform(-1, 1, (30, dim))
    x[:3] = np.array([-1, 0.2, 1])[:, None]
    found = p(x.reshape(5, 6, dim)).reshape(30, *shape)
    np.testing.assert_allclose(found, by_numpy(p, x), atol=1e-11)


def test_points_outside_are_nan_unless_extrapolated(strict):
    p = plane()
    x = np.array([[0.5, 1.0], [1.5, 1.0], [np.nan, 1.0]])
    assert np.isnan(p(x)).tolist() == [False, True, True]
    assert p(x, extrapolate=True)[1] == pytest.approx(folded(1.5, 1.0))
    assert p(np.empty((0, 2))).shape == (0,)
    with pytest.raises(ValueError, match=r"shape \(..., 2\)"):
        p(np.ones(3))


def test_derivatives_by_autodiff_and_by_the_operators(rng):
    p = plane()
    x = np.vstack([inside(rng), [[-1, 0], [1, 2], [0.25, 0.5]]])
    a, b = x.T
    slopes = np.where(a < 0.25, [b**2, 2 * a * b], [-3 * a**2, 1 + 0 * b]).T
    curvatures = np.where(
        a < 0.25, [[0 * a, 2 * b], [2 * b, 2 * a]], [[-6 * a, 0 * a], [0 * a] * 2]
    ).T
    close = functools.partial(np.testing.assert_allclose, atol=1e-9)
    close(jax.jit(jax.vmap(jax.grad(p)))(x), slopes)
    close(jax.jit(jax.vmap(jax.hessian(p)))(x), curvatures)
    close(by_numpy(cl.gradient(p), x), slopes)
    close(by_numpy(cl.hessian(p), x), curvatures)
    for q in cl.laplacian(p), cl.divergence(cl.gradient(p)):
        close(by_numpy(q, x), curvatures.trace(axis1=1, axis2=2))
    close(by_numpy(cl.curl(cl.gradient(p)), x), 0)


def test_gradients_are_finite_at_a_singular_end_in_either_precision():
    p = built(np.sqrt, [(0, 1)], tol=1e-12)[0]
    x = np.concatenate([p.boxes[:, :, 0], [[1]]])
    assert np.isfinite(jax.vmap(jax.grad(p))(x)).all()
    with jax.enable_x64(False):
        values, slopes = jax.vmap(jax.value_and_grad(p))(x.astype(np.float32))
    assert np.isfinite(slopes).all()
    np.testing.assert_allclose(values, np.sqrt(x[:, 0]), atol=1e-6)


def test_optax_trains_the_coefficients(rng):
    p, x = plane(), inside(rng)
    assert jax.tree.leaves(p) == [p.coefficients]
    gradient = jax.jit(jax.grad(lambda p: p(x).sum()))(p)
    direction = jax.tree.map(lambda c: rng.normal(size=c.shape), p)
    assert np.vdot(gradient.coefficients, direction.coefficients) == pytest.approx(
        by_numpy(direction, x).sum()
    )
    optimiser = optax.sgd(0.1)
    updates, _ = optimiser.update(gradient, optimiser.init(p))
    stepped = optax.apply_updates(p, updates)
    assert jax.tree.structure(stepped) == jax.tree.structure(p - 0.1 * gradient)
    np.testing.assert_allclose(stepped.coefficients, (p - 0.1 * gradient).coefficients, atol=1e-15)


def test_sharded_points_stay_sharded(rng):
    x = inside(rng)
    mesh = jax.make_mesh((4,), ("batch",), axis_types=(AxisType.Explicit,))
    with jax.set_mesh(mesh):
        values = plane()(jax.device_put(x, NamedSharding(mesh, jax.P("batch"))))
    assert len(values.addressable_shards[0].data) == len(x) / 4
    np.testing.assert_allclose(values, folded(*x.T), atol=1e-12)


def test_an_exported_evaluation_takes_any_number_of_points(rng):
    pytest.importorskip("flatbuffers")
    points = jax.ShapeDtypeStruct(jax.export.symbolic_shape("m, 2"), float)
    job = jax.export.export(jax.jit(lambda p, x: p(x)), platforms=["cpu", "cuda"])
    restored = jax.export.deserialize(job(plane(), points).serialize())
    x = inside(rng)
    np.testing.assert_allclose(restored.call(plane(), x), folded(*x.T), atol=1e-12)


def test_integral_norm_pieces_and_errors():
    p = line(lambda x: np.where(x < 0.5, x, 2.0))
    assert cl.integral(p) == cl.integral(p, 0) == pytest.approx(0.625, abs=1e-14)
    assert cl.norm(1e200 * p) == pytest.approx(1e200 * (1.125 / 3 + 2) ** 0.5)
    assert p.piece(-1).lattice.domain == ((0.5, 1),) and p.domain == ((-1, 1),)
    assert cl.error_estimate(p) == p.errors.max() < 1e-13
    assert p.errors[0] == pytest.approx(float(cl.error_estimate(p.piece(0))))
    with pytest.raises(IndexError, match="2 pieces"):
        p.piece(2)


def test_arithmetic_and_components(rng):
    p, x = plane(), inside(rng)
    finer = built(folded, BOX, tol=1e-8, breaks=[[], [0.5]])[0]
    y = folded(*x.T)
    first, second = np.array([1, 2j]) * p / 2 - 1
    cases = [
        (first.real, y / 2 - 1),
        (second.imag, y),
        (3 - (p + finer), 3 - 2 * y),
        (p - p, 0 * y),
    ]
    for q, expected in cases:
        np.testing.assert_allclose(by_numpy(q, x), expected, atol=1e-12)
    with pytest.raises(ValueError, match="one partition"):
        p + built(folded, BOX, tol=1e-4)[0]


@pytest.mark.parametrize(
    "call",
    [
        abs,
        lambda p: p * p,
        lambda p: p**2,
        lambda p: 1 / p,
        lambda p: p.piece(0) + p,
        lambda p: p - p.piece(0),
        np.exp,
        list,
        lambda p: cl.inner(p, p),
        lambda p: cl.truncate(p, 1e-3),
        lambda p: cl.tabulate(p, 1e-3),
        lambda p: cl.resample(p, cl.hexagonal(4)),
        lambda p: cl.apply(jnp.sin, p),
        cl.plot.coefficients,
    ],
)
def test_everything_else_refuses_it_by_name(call):
    with pytest.raises(TypeError, match="Piecewise"):
        call(plane())


@pytest.mark.parametrize(
    ("f", "tol", "expected"),
    [
        (lambda x: np.sign(x - 0.3) * (x + 0.5), 1e-13, [-0.5]),
        (lambda x: abs(x - 0.3), 1e-13, [0.3]),
        (lambda x: abs(x - 1 / np.pi) * np.exp(x), 1e-4, [1 / np.pi]),
        (lambda x: np.sin(8 * np.pi * x), 1e-7, np.arange(-8, 9) / 8),
        (lambda x: np.sqrt(1 + x) - 0.5, 1e-7, [-0.75]),
        (np.cbrt, 1e-4, [0]),
        (lambda x: np.where(x < 0, -1.0, 1.0), 1e-13, []),
    ],
)
def test_each_root_comes_once_and_a_jump_is_none(f, tol, expected):
    np.testing.assert_allclose(cl.roots(line(f, tol))[:, 0], expected, atol=tol)


def test_a_root_of_a_system_on_a_cut_comes_once():
    def f(x, y):
        return np.stack([np.sin(3 * x + y) - np.sin(y), abs(y - 0.1) - 0.5 * np.exp(x)], axis=-1)

    p, _ = built(f, [(-0.2, 0.3), (-1, 1)], tol=1e-6, breaks=[[0], []])
    np.testing.assert_allclose(
        sorted(cl.roots(p).tolist(), key=lambda r: r[1]), [[0, -0.4], [0, 0.6]], atol=1e-6
    )
    with pytest.raises(ValueError, match=r"not isolated.*piece"):
        cl.roots(line(lambda x: np.maximum(x, 0)))


def test_extrema_at_a_kink_and_beside_a_jump():
    p = line(
        lambda x: np.where(x < 0.5, 2 * abs(x + 0.2), 1.0 + 0 * x) + 2 * x * (x > 0) * (x < 0.5)
    )
    x, value = cl.minimize(p)
    assert x == pytest.approx([-0.2]) and value == pytest.approx(0, abs=1e-13)
    x, value = cl.maximize(p)
    assert x[0] < 0.5 and value == pytest.approx(2.4) and p(x) == pytest.approx(2.4)
    assert jax.grad(lambda a: cl.maximize(a * p)[1])(1.0) == pytest.approx(2.4)
    assert np.isnan(cl.minimize(p * np.nan)[1])


def test_files_and_pickles_keep_every_bit(tmp_path):
    p = plane() * np.array([1, 1j])
    cl.save(tmp_path / "p", p)
    for copy in cl.load(tmp_path / "p"), pickle.loads(pickle.dumps(p)):
        assert copy == p and np.array_equal(copy.boxes, p.boxes)


def test_the_stored_file_of_version_1_loads(rng):
    p, x = cl.load(FIXTURE), inside(rng)
    assert len(p.boxes) == 4
    np.testing.assert_allclose(p(x), folded(*x.T), atol=1e-12)


@pytest.mark.parametrize(
    "damage",
    [
        lambda boxes: boxes + 0.5,
        lambda boxes: boxes[:-1],
        lambda boxes: boxes[[0, 0, 2, 3]],
        lambda boxes: boxes[..., ::-1],
        lambda boxes: boxes[:, :1],
        lambda boxes: boxes * np.nan,
        lambda boxes: boxes - 0.01 * (boxes == 0.25) * [0, 1],
        lambda boxes: boxes + 0.01 * (boxes == 0.25) * [0, 1],
    ],
)
def test_boxes_that_do_not_tile_are_refused(damage, tmp_path):
    arrays = dict(np.load(FIXTURE))
    np.savez(tmp_path / "p.npz", **arrays | {"boxes": damage(arrays["boxes"])})
    with pytest.raises(ValueError, match="damaged"):
        cl.load(tmp_path / "p.npz")


def test_a_newer_file_is_refused(tmp_path):
    arrays = dict(np.load(FIXTURE))
    header = json.dumps(json.loads(arrays["header"].item()) | {"version": 3})
    np.savez(tmp_path / "p.npz", **arrays | {"header": header})
    with pytest.raises(ValueError, match="Upgrade"):
        cl.load(tmp_path / "p.npz")


@pytest.mark.parametrize(("dim", "lines"), [(1, 1), (2, 4), (3, 12)])
def test_a_plot_outlines_the_pieces(dim, lines):
    from matplotlib.figure import Figure

    p, _ = built(lambda *x: abs(x[0] - 0.2), LINE * dim, tol=1e-3, breaks=[[0.2]] * dim)
    figure = Figure()
    ax = cl.plot.function(
        p, figure.add_subplot(projection="3d" if dim == 3 else None), outline=True
    )
    figure.draw_without_rendering()
    assert len(ax.collections[0].get_segments()) == lines


def test_measured_errors_are_stored_and_follow_the_function(tmp_path):
    p = cl.load(FIXTURE.with_name("piecewise-version-2.npz"))
    assert p([0.5]) == pytest.approx(0.5) and len(jax.tree.leaves(p)) == 1
    cl.save(tmp_path / "p", p)
    copies = cl.load(tmp_path / "p"), pickle.loads(pickle.dumps(p)), jax.jit(lambda p: p)(p)
    exported = jax.export.export(jax.jit(lambda p: p))(p).serialize()
    for copy in *copies, jax.export.deserialize(exported).call(p):
        assert copy == p and copy.errors == pytest.approx([0, 1], abs=1e-12)
    for q, size in (1e-9 * p, 1e-9), (300 - p, 1), (p + p, 2), (jax.jit(lambda p: 3 * p)(p), 3):
        assert q.errors[1] == pytest.approx(size, rel=1e-9)
        assert jax.tree.structure(q) == jax.tree.structure(p)


@pytest.mark.parametrize("errors", [[1.0], [0.0, -1.0], [0.0, np.nan]])
def test_damaged_errors_are_refused(errors, tmp_path):
    arrays = dict(np.load(FIXTURE.with_name("piecewise-version-2.npz")))
    np.savez(tmp_path / "p.npz", **arrays | {"errors": errors})
    with pytest.raises(ValueError, match="damaged"):
        cl.load(tmp_path / "p.npz")


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize(("f", "width"), [(jnp.tan, 1e-4), (lambda x: jnp.sign(x - 2.2), 2)])
def test_a_pole_or_a_jump_that_min_width_kept_is_no_root(f, width, x64):
    with jax.enable_x64(x64), pytest.raises(ValueError, match="not resolved"):
        cl.roots(cl.piecewise(lambda x: f(x[0]), [(1, 4)], min_width=width))


def test_a_kept_piece_that_only_just_misses_has_its_roots():
    p, _ = built(lambda x: np.sin(18 * x), LINE, tol=1e-14, min_width=2)
    assert p.errors[0] > 1e-10
    assert cl.roots(p).ravel() == pytest.approx(np.arange(-5, 6) * np.pi / 18, abs=1e-3)


def test_it_works_without_jit_and_without_components():
    p = line(lambda x: abs(x - 0.3), tol=1e-3)
    with jax.disable_jit():
        assert p([[0.1], [0.5]]) == pytest.approx([0.2, 0.2])
        assert jax.grad(p)(jnp.array([0.5])) == pytest.approx(1)
        assert cl.integral(p) == pytest.approx(1.09)
    empty = p * np.ones(0)
    assert empty([[0.1]]).shape == (1, 0) and cl.integral(cl.derivative(empty, 0)).shape == (0,)


def test_an_unresolved_piece_that_stays_off_zero_is_no_obstacle():
    p, _ = built(lambda x: x**0.1 - 0.8, [(0, 1)], tol=1e-8, min_width=1e-4)
    assert cl.roots(p).ravel() == pytest.approx([0.8**10])
