"""Problems on which a step control alone returns a wrong state."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import chebylat as cl
from chebylat.pde import Neumann, evolve
from chebylat.pde._failures import SUCCESS
from chebylat.pde._stepping.evolve import attempt
from tests.support.cases import assert_close
from tests.support.equations import INSULATED

LINE = cl.cartesian(6, 1, domain=[(0, 1)])
POINT = cl.cartesian(0, 1, domain=[(0, 1)])
MIDDLE = np.array([0.5])
TOL = 1e-8


def hat(t, start, width):
    """A pulse of integral 1."""
    return jnp.where((start < t) & (t < start + width), 1 / width, 0)


def bell(t, centre, width):
    return jnp.exp(-(((t - centre) / width) ** 2)) / (width * np.pi**0.5)


def heated(initial, start, width, smooth, **options):
    def rate(t, x, u, grad, hess):
        return hess[0, 0] + smooth * bell(t, start, width) + (1 - smooth) * hat(t, start, width)

    return evolve(LINE, rate, INSULATED, initial, [0, 10], **options)(MIDDLE)[-1]


@settings(max_examples=6)
@given(st.sampled_from([0.0, 1.0]), st.floats(1, 9), st.sampled_from([0.0, 1.0]))
@example(1.0, 4.35, 1.0)
@example(0.0, 4.35, 1.0)
@example(0.0, 0.0, 0.0)
@example(1.0, 9.95, 0.0)
def test_a_source_of_a_two_hundredth_of_the_interval_is_never_missed(initial, start, smooth):
    assert_close(heated(initial, start, 0.05, smooth), initial + 1, 2 * TOL)


def test_max_step_finds_a_shorter_pulse():
    def rate(t, x, u, grad, hess):
        return hat(t, 3.3, 0.004)

    u = evolve(POINT, rate, None, 1.0, [0, 10], max_step=0.004)
    assert_close(u(MIDDLE), [1.0, 2.0], 2 * TOL)


@pytest.mark.parametrize("start", [1.2, 5.01])
def test_a_pulse_through_the_faces_is_found_in_single_precision(start):
    def heat(t, x, u, grad, hess):
        return hess[0, 0]

    with jax.enable_x64(False):
        u = evolve(LINE, heat, lambda t: Neumann(hat(t, start, 0.05) / 2), 0.0, [0, 10])
        assert_close(u(MIDDLE), [0.0, 1.0], 1e-4)


def test_no_state_depends_on_a_later_time():
    def saturating(t, x, u, grad, hess):
        return hess[0, 0] + 1 - u**2

    near, far = (evolve(LINE, saturating, INSULATED, 0.0, [0, 2, end]) for end in (3, 1e12))
    assert_close(far(MIDDLE), [0, np.tanh(2), 1], TOL)
    np.testing.assert_array_equal(near[1].coefficients, far[1].coefficients)


@settings(max_examples=8)
@given(st.lists(st.floats(-20, 20), min_size=4, max_size=4))
@example([np.log10(300), -6, 0, 0])
def test_each_component_is_accurate_in_any_units(decades):
    large, small, second, metre = (10**power for power in decades)

    def rate(t, x, u, grad, hess):
        decay = 5 * u[1] * u[0] / large
        return jnp.stack([0 * u[0], metre**2 * hess[1, 0, 0] - decay]) / second

    line = cl.cartesian(6, 1, domain=[(0, metre)])
    u = evolve(line, rate, [INSULATED] * 2, [large, small], [0, second])
    assert_close(u[-1](MIDDLE * metre) / np.array([large, small]), [1, np.exp(-5)], TOL)


@pytest.mark.parametrize("precision", [np.float32, np.float64])
def test_components_that_are_zero_but_for_rounding_do_not_stall(precision):
    def one(angle):
        return jnp.sin(angle) ** 2 + jnp.cos(angle) ** 2

    def rate(t, x, u, grad, hess):
        twins = [hess[0, 0, 0] - u[0] ** 2, 3 * hess[1, 0, 0] / 3 - u[1] * u[1] * 7 / 7]
        return jnp.stack([*twins, u[0] - u[1], one(u[0]) - 1 + one(t) - 1, u[3]])

    def initial(x):
        return jnp.array([1.0, 1, 0, 0, 0]) * (1 + jnp.cos(np.pi * x[0]))

    with jax.enable_x64(precision is np.float64):
        outcome = attempt(LINE, rate, [INSULATED] * 5, initial, [0, 1])
    assert outcome.status == SUCCESS
    assert outcome.work < 150
    assert abs(outcome.result[..., 2:]).max() < 100 * np.finfo(precision).eps


def test_components_may_emerge_from_zero_as_a_high_power_or_at_a_threshold():
    def rate(t, x, u, grad, hess):
        return jnp.stack([1 + 0 * u[0], u[0] ** 7, jnp.where(u[0] > 0.5, 1.0, 0.0)])

    u = evolve(POINT, rate, [None] * 3, 0.0, [0, 1])
    np.testing.assert_allclose(u[-1](MIDDLE), [1, 1 / 8, 1 / 2], rtol=TOL)


def logistic(initial, rate, bend, end):
    def growth(t, x, u, grad, hess):
        return rate * u * (1 - u) + bend * (t - 1) * u

    return evolve(POINT, growth, None, initial, [0, end], tol=1e-5)(MIDDLE)[-1]


def test_growth_from_a_tiny_seed_is_followed():
    assert_close(logistic(1e-20, 1.0, 0.0, np.log(1e20)), 0.5, 1e-5)


def test_a_solution_that_all_but_vanishes_grows_again():
    assert_close(logistic(1.0, 0.0, 60.0, 2.0), 1.0, 1e-5)


def oscillator(periods, **options):
    def rate(t, x, u, grad, hess):
        return 2j * np.pi * u

    return evolve(POINT, rate, None, 1.0, [0, periods], **options)(MIDDLE)[-1]


def test_the_error_of_a_wave_does_not_grow_with_its_periods():
    assert_close(oscillator(100, tol=1e-3), 1.0, 1e-3)


@pytest.mark.quick
def test_a_run_that_rounding_derails_is_refused():
    def doubling(t, x, u, grad, hess):
        """The true solution is cos t, and any other leaves it as exp(2 t)."""
        return 2 * jnp.tanh(u - jnp.cos(t)) - jnp.sin(t)

    with jax.enable_x64(False):
        assert_close(evolve(POINT, doubling, None, 1.0, [0, 2])(MIDDLE), np.cos([0, 2]), 1e-4)
        with pytest.raises(RuntimeError, match="t = 20 could not be confirmed"):
            evolve(POINT, doubling, None, 1.0, [0, 20])


def test_late_times_in_single_precision_are_right_or_refused():
    def cooling(t, x, u, grad, hess):
        return -u / 100

    def forced(t, x, u, grad, hess):
        return jnp.cos((t - 1.7e9) / 100)

    times = [1.7e9, 1.7e9 + 180]
    with jax.enable_x64(False):
        assert_close(evolve(POINT, cooling, None, 1.0, times)(MIDDLE), np.exp([0, -1.8]), 1e-4)
        for rate, rounded in [(cooling, jnp.array(times)), (forced, times)]:
            with pytest.raises(ValueError, match="rounding blurs"):
                evolve(POINT, rate, None, 1.0, rounded)
        with pytest.raises(RuntimeError, match=r"could not be confirmed|step limit"):
            evolve(POINT, lambda t, *_: jnp.cos(t - 1e6), None, 1.0, [1e6, 1e6 + 20])
