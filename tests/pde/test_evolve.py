import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import chebylat as cl
from chebylat.pde import Dirichlet, Neumann, Periodic, Robin, evolve
from chebylat.pde._stepping.evolve import attempt
from tests.support.cases import assert_close, random_points
from tests.support.equations import INSULATED, SQUARE, ZERO, distance, faces, laplacian

LINE = cl.cartesian(16, 1, domain=[(0, 1)])


def heat(t, x, u, grad, hess):
    return laplacian(hess)


def arch(x):
    return jnp.sin(np.pi * x[0])


def warmth(t, x):
    return jnp.exp(-len(x) * t) * jnp.prod(jnp.sin(x + 0.4)) + t + x[0] ** 2 / 2


def moving_faces(dim):
    """Every kind of face, with the data of `warmth`."""

    def boundary(t):
        def flux(axis, sign, alpha):
            return lambda x: sign * jax.grad(warmth, 1)(t, x)[axis] + alpha * warmth(t, x)

        held = Dirichlet(lambda x: warmth(t, x))
        axes = [held, Neumann(flux(0, 1, 0))], [Robin(2.0, flux(1, -1, 2)), held], held
        return faces(*axes[:dim])

    return boundary


@pytest.mark.parametrize(
    "lattices", [[cl.hexagonal(20), cl.hexagonal(32)], [cl.bcc(12)]], ids=["hexagonal", "bcc"]
)
def test_heat_with_moving_data_in_steps_that_do_not_grow_with_the_degree(lattices):
    times, steps = np.array([0.0, 0.3, 1.0]), []
    for lattice in lattices:
        outcome = attempt(lattice, heat, moving_faces(lattice.dim), lambda x: warmth(0, x), times)
        u = cl.Series(lattice, outcome.result)
        assert distance(u, lambda x: jax.vmap(warmth, (0, None))(times, x)) < 1e-8
        steps.append(outcome.work)
    assert steps[-1] < 1.25 * steps[0] < 200


def test_the_slope_of_a_viscous_shock():
    def burgers(t, x, u, grad, hess):
        return 0.01 / np.pi * hess[0, 0] - u * grad[0]

    line = cl.cartesian(128, 1, domain=[(0, 1)])
    u = evolve(line, burgers, ZERO, lambda x: -arch(x), [0, 1.6037 / np.pi])
    assert abs(cl.derivative(u[-1], 0)(jnp.zeros(1)) + 152.00516) < 1e-3


def ripple(x):
    return 0.3 * jnp.cos(np.pi * x[0]) + 0.2 * jnp.cos(np.pi * x[0]) * jnp.cos(np.pi * x[1]) + 0.05


def allen_cahn(t, x, u, grad, hess):
    return 0.03 * laplacian(hess) + u - u**3


def brusselator(t, x, u, grad, hess):
    reaction = u[0] ** 2 * u[1] - 2 * u[0]
    return jnp.array([0.02, 0.1]) * laplacian(hess) + jnp.stack([1 - u[0] + reaction, -reaction])


def on_two_lattices(rate, boundary, initial):
    lattices = cl.hexagonal(26, domain=SQUARE), cl.cartesian(24, 2, domain=SQUARE)
    u, v = (evolve(own, rate, boundary, initial, np.linspace(0, 3, 7)) for own in lattices)
    x = random_points(u.lattice, 100)
    assert_close(u(x), v(x), 1e-6)
    return u


def test_allen_cahn_loses_energy():
    u = on_two_lattices(allen_cahn, INSULATED, ripple)
    slopes = cl.integral(cl.gradient(u) ** 2).sum(axis=-1)
    assert np.all(np.diff(0.015 * slopes + cl.integral((1 - u**2) ** 2) / 4) < -1e-3)


def test_two_species_react_and_diffuse():
    u = on_two_lattices(brusselator, [INSULATED] * 2, lambda x: jnp.stack([1 + ripple(x), 2.0]))
    assert u.coefficients.shape[1:] == (7, 2)


def test_the_wave_equation_keeps_its_energy():
    def wave(t, x, u, grad, hess):
        return jnp.stack([u[1], laplacian(hess[0])])

    def standing(t, x):
        rate = np.sqrt(2) * np.pi
        return jnp.sin(np.pi * x).prod() * jnp.stack([jnp.cos(rate * t), -rate * jnp.sin(rate * t)])

    lattice, times = cl.hexagonal(14, domain=SQUARE), np.linspace(0, 1.5, 4)
    u = evolve(lattice, wave, [ZERO, ZERO], lambda x: standing(0, x), times)
    assert (
        distance(u, lambda x: jax.vmap(standing, (0, None))(times, x)) < np.sqrt(2) * np.pi * 1e-8
    )
    energy = cl.integral(cl.gradient(u[:, 0]) ** 2).sum(axis=-1) + cl.integral(u[:, 1] ** 2)
    assert_close(energy, np.full(4, np.pi**2 / 2), 2 * 1e-8)


def test_schroedinger_keeps_its_norm():
    def packet(t, x):
        return jnp.exp(1j * (x[0] - t)) + 0.5 * jnp.exp(-1j * (2 * x[0] + 4 * t))

    ring, times = cl.cartesian(30, 1, domain=[(0, 2 * np.pi)]), np.linspace(0, 2, 3)
    u = evolve(
        ring, lambda t, x, u, _, hess: 1j * hess[0, 0], Periodic(), lambda x: packet(0, x), times
    )
    assert distance(u, lambda x: packet(times, x)) < 1.5 * 1e-8
    assert_close(cl.integral(u.real**2 + u.imag**2), np.full(3, 2.5 * np.pi), 1e-8)


def final_heat(diffusion, end, **options):
    def rate(t, x, u, grad, hess):
        return diffusion * hess[0, 0]

    return cl.integral(evolve(LINE, rate, ZERO, arch, jnp.stack([0, end]), **options))[-1]


def test_derivatives_in_both_modes_and_nan_for_a_failed_member_alone():
    def closed_form(diffusion, end):
        return 2 / np.pi * jnp.exp(-diffusion * np.pi**2 * end)

    def derivatives(f, *arguments):
        forward = jax.jvp(f, arguments, (1.0, 0.0))[1]
        return jnp.stack([forward, *jax.grad(f, (0, 1))(*arguments)])

    def job(diffusion, end):
        return derivatives(lambda *given: final_heat(*given, throw=False), diffusion, end)

    found = jax.jit(jax.vmap(job, (None, 0)))(0.3, jnp.array([0.5, -1.0]))
    assert_close(found[0], derivatives(closed_form, 0.3, 0.5), 1e-8)
    assert np.isnan(found[1]).all()


def test_single_precision_and_a_start_that_breaks_the_conditions(strict):
    with jax.enable_x64(False):
        u = evolve(LINE, heat, ZERO, 1.0, [0, 0.2])
        assert u.coefficients.dtype == np.float32
        assert abs(u(jnp.zeros(1))).max() < 1e-5
        assert abs(u[1](jnp.array([0.5])) - 4 / np.pi * np.exp(-0.2 * np.pi**2)) < 1e-4


def test_one_time_gives_the_initial_state():
    u = evolve(LINE, heat, ZERO, arch, [3.0])
    assert_close(u(jnp.array([0.5])), [1.0], 1e-13)


def test_the_precision_follows_the_data_and_not_the_times():
    u = evolve(LINE, heat, ZERO, np.float32(1), np.array([0, 0.2]))
    assert u.coefficients.dtype == np.float32


def time_in(error):
    return float(re.search(r"at t = ([\d.]*\d)", str(error.value))[1])


def test_a_blow_up_tells_its_time_from_compiled_code_too():
    def explode(start):
        return evolve(LINE, lambda t, x, u, _, hess: hess[0, 0] + u**2, INSULATED, start, [0, 3])

    for function in (explode, jax.jit(explode)):
        with pytest.raises((RuntimeError, ValueError), match="blows up") as error:
            jax.block_until_ready(function(0.5))
        assert abs(time_in(error) - 2) < 1e-4


def test_the_step_limit_tells_the_time():
    with pytest.raises(RuntimeError, match="step limit") as error:
        evolve(cl.cartesian(0, 1), lambda t, x, u, *_: 1e3j * u, None, 1.0, [0, 100])
    assert 0 < time_in(error) < 100


@pytest.mark.quick
@pytest.mark.parametrize(
    ("changes", "kind", "message"),
    [
        ({"times": [0, 1, 1]}, ValueError, "strictly increasing"),
        ({"times": [0, np.inf]}, ValueError, "must be finite"),
        ({"times": 1.0}, ValueError, "must be a vector"),
        ({"max_step": 0.0}, ValueError, "`max_step` must be one positive"),
        ({"max_step": [1.0]}, ValueError, "`max_step` must be one positive"),
        ({"max_step": 1e-9}, ValueError, r"1e\+09 steps .* the limit is"),
        ({"tol": 1e-20}, ValueError, "`tol` must be one number"),
        ({"rate": lambda x, u, grad, hess: u}, TypeError, r"rate\(t, x, u, grad, hess\)"),
        ({"initial": np.nan}, ValueError, "`initial` is not finite"),
        ({"initial": [1.0, 2.0]}, ValueError, "`initial` must have shape"),
        ({"boundary": lambda t, x: ZERO}, TypeError, r"boundary\(t\)"),
        ({"boundary": (ZERO, INSULATED)}, ValueError, "too many"),
    ],
)
def test_bad_input_is_refused(changes, kind, message):
    with pytest.raises(kind, match=message):
        evolve(LINE, **{"rate": heat, "boundary": ZERO, "initial": 0.0, "times": [0, 1]} | changes)


@pytest.mark.parametrize("linear", [None, lambda x, u, grad, hess: hess[0, 0]])
def test_progress_is_reported_by_an_eager_call_alone(linear, capsys):
    def run(scale):
        def rate(t, x, u, grad, hess):
            return (0 if linear else hess[0, 0]) + jnp.cos(t) * u

        rod = cl.cartesian(14, 1, domain=[(0, np.pi)])
        arguments = rod, rate, cl.pde.Dirichlet(0.0), lambda x: scale * jnp.sin(x[0]), [0, 0.5, 2]
        return cl.pde.evolve(*arguments, linear=linear, progress=True)([np.pi / 2])

    times = np.array([0, 0.5, 2])
    np.testing.assert_allclose(run(1.0), np.exp(np.sin(times) - times), atol=1e-7)
    report = capsys.readouterr().err
    assert "t = 0.5 of 2" in report
    assert "t = 2 of 2" in report
    jax.eval_shape(run, 1.0)
    assert not capsys.readouterr().err
