"""Start-up time, memory and growth with the number of points, each in a fresh process."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import chebylat as cl

from .harness import check, in_fresh_process, milliseconds, ratio, seconds, table


def first_call(degree: int) -> float:
    # JAX's own start-up is no part of a lattice's cost.
    jax.jit(lambda x: x @ x)(np.eye(2)).block_until_ready()
    values = jnp.asarray(np.ones(cl.bcc(degree).size))
    elapsed = seconds(lambda: cl.transform(cl.bcc(degree), values))
    check("the transform", cl.transform(cl.bcc(degree), values)[0], 1, 1e-12)
    return elapsed


def evaluate(points: int, gradient: bool) -> float:
    p = cl.interpolate(lambda x: jnp.exp(x.sum()), cl.bcc(32))
    x = jnp.asarray(np.random.default_rng(0).uniform(-1, 1, (points, 3)))
    both = jax.jit(jax.grad(lambda p, x: p(x).sum(), (0, 1)))
    work = (lambda: both(p, x)[1][:, 0]) if gradient else (lambda: p(x))
    check("evaluation", work()[:100], np.exp(x[:100].sum(axis=1)), 1e-11)
    return min(seconds(work) for _ in range(2))


def fit(family: str, degree: int) -> float:
    p = cl.interpolate(lambda x: jnp.exp(x.sum()), getattr(cl, family)(degree))
    x = np.random.default_rng(0).uniform(-1, 1, (10**5, p.lattice.dim))
    work = functools.cache(lambda: cl.fit(x, np.exp(x.sum(axis=1)), p.lattice))
    elapsed = seconds(work)
    check("the fit", work().coefficients, p.coefficients, 1e-8)
    return elapsed


def main() -> None:
    times = np.array([[in_fresh_process(first_call, n)[0] for n in (16, 128)] for _ in range(5)]).T
    row = [*map(milliseconds, times), ratio(times[1], times[0])]
    table("Build and first transform", ["bcc 16, ms", "bcc 128, ms", "ratio"], [row])

    cases = {
        "bcc 32 at 10⁵ points": (evaluate, 10**5, False),
        "bcc 32 at 10⁶ points": (evaluate, 10**6, False),
        "bcc 32 at 10⁷ points": (evaluate, 10**7, False),
        "gradient in points and coefficients, 10⁶ points": (evaluate, 10**6, True),
        "bcc 256: build, compile and transform": (first_call, 256),
        "compile and `fit` 10⁵ uniform points, hexagonal 75": (fit, "hexagonal", 75),
        "compile and `fit` 10⁵ uniform points, bcc 18": (fit, "bcc", 18),
    }
    results = ((name, *in_fresh_process(*case)) for name, case in cases.items())
    rows = ([name, f"{time:.2f}", f"{memory:.2f}"] for name, time, memory in results)
    table("Memory of the whole process", ["work", "seconds", "peak GB"], rows)
