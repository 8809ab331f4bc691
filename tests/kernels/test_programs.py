"""The bound on compiled programs."""

import pathlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import chebylat as cl
from chebylat import pde
from chebylat._jax import programs
from tests.support.cases import assert_close
from tests.support.equations import ZERO

MAPS = pathlib.Path("/proc/self/maps")


def test_the_program_used_least_recently_goes_first():
    traced = []

    def double(x):
        traced.append(len(x))
        return 2 * x

    bounded = programs.jit_bounded(double, cache=programs.ProgramCache(2))
    for size in (1, 2, 1, 3, 1, 2):
        assert_close(bounded(np.ones(size)), np.full(size, 2))
    assert traced == [1, 2, 3, 2]


def sweep_equations(n):
    def equation(x, u, grad, hess):
        return hess[0, 0] + 1 + u**n

    pde.solve_equation(cl.cartesian(4, 1), equation, ZERO)


def sweep_degrees(n):
    cl.minimize(cl.Series(cl.cartesian(n, 1), np.ones(n + 1)))


@pytest.mark.skipif(not MAPS.exists(), reason="Only Linux lists a process's memory maps.")
@pytest.mark.parametrize(
    ("cache", "sweep"), [(programs.SOLVERS, sweep_equations), (programs.OPERATORS, sweep_degrees)]
)
def test_a_dropped_program_frees_its_memory_maps(cache, sweep, monkeypatch):
    def count():
        return MAPS.read_text().count("\n")

    monkeypatch.setattr(cache, "capacity", 1)
    sweep(2)
    start = count()
    sweep(3)
    sweep(4)
    bounded = count() - start
    monkeypatch.undo()
    sweep(5)
    sweep(6)
    assert 3 * bounded < count() - start - bounded


def test_a_program_may_be_dropped_while_it_is_traced():
    cache = programs.ProgramCache(1)
    inner = programs.jit_bounded(jnp.sin, cache=cache)
    outer = programs.jit_bounded(lambda x: 2 * inner(x), cache=cache)
    assert_close(jax.grad(outer)(0.5), 2 * np.cos(0.5))
