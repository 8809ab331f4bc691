"""The three jobs, over the best short program on the tensor grid of the same Euclidean degree."""

import functools
import itertools
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import chebylat as cl
from chebylat._demo import jobs, tensor_grid

from .harness import check, milliseconds, race, ratio, table

FAMILIES = {"hexagonal": cl.hexagonal, "bcc": cl.bcc, "5-D": lambda n: cl.best_lattice(n, 5)}
BATCHED = [("bcc", 8), ("bcc", 16), ("hexagonal", 32), ("5-D", 4)]
BATCHES = [(256, 1000), (1024, 100)]
RESIDUALS = [("hexagonal", 64), ("hexagonal", 128), ("bcc", 16), ("bcc", 32), ("bcc", 48)]
IN_COEFFICIENTS, IN_POINTS = 0, 1
TRAINED_ERROR = 1e-8
MOST_TRAINING_SECONDS = 20


def times_of(job: jobs.Job, **others: jobs.Timed) -> dict[str, np.ndarray]:
    """Ours, the faster peer's and any others', once the results agree."""
    tolerance = 1e-9 if jax.config.jax_enable_x64 else 2e-2
    peers = {f"peer {i}": peer for i, peer in enumerate(job.peers)}
    for peer in peers.values():
        check("our result", job.ours()[0], peer()[0], tolerance)
    times = race({"ours": job.ours, **peers, **others}, rounds=5)
    return times | {"peer": min((times[name] for name in peers), key=np.median)}


def over_peer(job: jobs.Job) -> str:
    times = times_of(job)
    return ratio(times["ours"], times["peer"])


def batch_rows() -> Iterator[list]:
    for (family, degree), (series, points) in itertools.product(BATCHED, BATCHES):
        lattice = FAMILIES[family](degree)
        job = functools.partial(jobs.batch, lattice, degree, series, points)
        on_grid = jobs.batch(cl.cartesian(degree, lattice.dim), degree, series, points).ours
        times = times_of(job(), cartesian=on_grid)
        yield [
            f"{family} {degree}",
            f"{series:,} × {points:,}",
            milliseconds(times["peer"]),
            ratio(times["ours"], times["peer"]),
            ratio(times["ours"], times["cartesian"]),
            over_peer(job(stacked=True)),
            over_peer(job(gradient_in=IN_COEFFICIENTS)),
            over_peer(job(gradient_in=IN_POINTS)),
            over_peer(job(from_samples=True)),
            over_peer(job(from_samples=True, stacked=True)),
        ]
        jax.clear_caches()


def step_rows() -> Iterator[list]:
    for family, degree in BATCHED[:3]:
        job = functools.partial(jobs.steps, FAMILIES[family](degree), degree, 500)
        ratios = (over_peer(job(argument)) for argument in (None, IN_COEFFICIENTS, IN_POINTS))
        yield [f"{family} {degree}", *ratios]


def residual_rows() -> Iterator[list]:
    for family, degree in RESIDUALS:
        lattice = FAMILIES[family](degree)
        space = cl.pde.Space(lattice, cl.pde.Dirichlet(0.0))
        step = jax.jit(jobs.with_gradient(functools.partial(space.residual, jobs.bratu), 0))
        in_space = functools.partial(step, space.zeros())
        times = times_of(jobs.residual(lattice, degree), space=in_space)
        ratios = (ratio(times[name], times["peer"]) for name in ("ours", "space"))
        yield [f"{family} {degree}", milliseconds(times["peer"]), *ratios]


def fitting_rows() -> Iterator[list]:
    for family, degree in BATCHED[:3]:
        job = functools.partial(jobs.fitting_step, FAMILIES[family](degree), degree)
        yield [f"{family} {degree}", *(over_peer(job(10**power)) for power in (3, 4, 5))]


def solution(x: Any) -> Any:
    return jnp.prod(jnp.cos(np.pi * x / 2), axis=-1) * jnp.exp(x[..., 0] / 2)


def source(x: jax.Array) -> jax.Array:
    return jnp.trace(jax.hessian(solution)(x)) + jnp.exp(solution(x))


def train(loss: Callable, start: jax.Array, error_of: Callable) -> list[str]:
    """Warm L-BFGS steps until the error is small enough, or the time is up."""
    optimiser = optax.lbfgs()

    @jax.jit
    def step(y: jax.Array, state: Any) -> tuple:
        value, gradient = optax.value_and_grad_from_state(loss)(y, state=state)
        updates, state = optimiser.update(
            gradient, state, y, value=value, grad=gradient, value_fn=loss
        )
        return optax.apply_updates(y, updates), state

    y, state = start, optimiser.init(start)
    # The state's types settle after one step, so two compile all there is.
    jax.block_until_ready(step(*step(y, state)))
    steps, elapsed = 0, 0.0
    while (error := error_of(y)) > TRAINED_ERROR and elapsed < MOST_TRAINING_SECONDS:
        began = time.perf_counter()
        for _ in range(1 + steps // 20):
            y, state = jax.block_until_ready(step(y, state))
            steps += 1
        elapsed += time.perf_counter() - began
    return [f"{steps:,}", f"{elapsed:.2g}", f"{error:.0e}"]


def training_row(family: str, degree: int) -> list:
    """Δu + eᵘ = f. By hand, the unknowns are the values at the inner nodes."""
    lattice = FAMILIES[family](degree)
    nodes = tensor_grid.nodes(degree, lattice.dim)
    inner = (slice(1, -1),) * lattice.dim
    exact = solution(nodes[inner])
    load = jax.vmap(source)(nodes[inner].reshape(-1, lattice.dim)).reshape(exact.shape)
    space = cl.pde.Space(lattice, cl.pde.Dirichlet(0.0))

    def in_space(y: jax.Array) -> jax.Array:
        return jnp.sum(space.residual(lambda x, *jet: jobs.bratu(x, *jet) - source(x), y) ** 2)

    def by_hand(u: jax.Array) -> jax.Array:
        return jnp.sum((tensor_grid.laplacian(jnp.pad(u, 1))[inner] + jnp.exp(u) - load) ** 2)

    ours = train(
        in_space, space.zeros(), lambda y: abs(space.series(y)(nodes[inner]) - exact).max()
    )
    theirs = train(by_hand, jnp.zeros(exact.shape), lambda u: abs(u - exact).max())
    return [f"{family} {degree}", *ours, *theirs]


def main() -> None:
    gradients = ["gradient in c", "gradient in x"]
    for x64, name in ((True, "float64"), (False, "float32")):
        with jax.enable_x64(x64):
            header = ["lattice", "series × points", "by hand, ms", "values", "over `cartesian`"]
            header += ["under `vmap`", *gradients, "from samples", "the same under `vmap`"]
            table(f"Many series at shared points, {name}", header, batch_rows())
            header = ["lattice", "values", *gradients]
            table(f"500 components at one point per step, {name}", header, step_rows())
            header = ["lattice", "by hand, ms", "`residual`", "`Space.residual`"]
            table(f"Value and gradient of a squared residual, {name}", header, residual_rows())
            header = ["lattice", "10³ points", "10⁴", "10⁵"]
            table(f"A fitting step, {name}", header, fitting_rows())
    header = ["lattice", "`Space`: steps", "s", "error", "by hand: steps", "s", "error"]
    rows = itertools.starmap(training_row, [("hexagonal", 16), ("hexagonal", 64), ("bcc", 16)])
    table(f"Training by L-BFGS to an error of {TRAINED_ERROR}", header, rows)
