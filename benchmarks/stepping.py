"""`evolve` with `linear` against exponential steppers in JAX, and against its own general path.

The peer is exponax's ETDRK4, or a plain one for KdV. Its grid and its steps are the fewest, of
those tried, that reach our error. Errors are relative to max |u|, against a finer run of ours.
"""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import chebylat as cl
from chebylat.pde import Dirichlet, Neumann, Periodic, evolve

from .harness import check, in_fresh_process, milliseconds, race, ratio, seconds, table

# The peer's grids, and the factor between its numbers of steps.
GRIDS = sorted(a * 2**k for a in (4, 5, 6, 7) for k in range(1, 8))
STEP_FACTOR = 2**0.25
MOST_STEPS = 2**14


def laplacian(hess: Any) -> Any:
    return jnp.trace(hess, axis1=-2, axis2=-1)


@dataclass(frozen=True)
class Problem:
    """u_t = linear(u) + rate(u) on (0, length)^dim. `peer` makes a stepper for a grid and step."""

    dim: int
    length: float
    end: float
    linear: Callable
    rate: Callable
    boundary: Any
    initial: Callable
    peer: Callable[[int, Any], Callable] | None = None
    # How many boxes the peer's period has, along each axis.
    extension: int = 1

    def run(self, lattice: Callable, degree: int, tol: float, split: bool = True) -> cl.Series:
        def whole(t: Any, *jet: Any) -> Any:
            return self.linear(*jet) + self.rate(t, *jet[:4])

        box = lattice(degree, domain=[(0, self.length)] * self.dim)
        rate = self.rate if split else lambda t, x, u, g, h, d3, d4: whole(t, x, u, g, h, d3, d4)
        options = {"linear": self.linear if split else None, "tol": tol}
        return evolve(box, rate, self.boundary, self.initial, [0, self.end], **options)

    def grid(self, count: int) -> np.ndarray:
        return np.linspace(0, self.extension * self.length, count, endpoint=False)

    def peer_start(self, count: int) -> jax.Array:
        points = jnp.stack(jnp.meshgrid(*[self.grid(count)] * self.dim, indexing="ij"))
        values = jnp.asarray(self.initial(points))
        return values.reshape(-1, *points.shape[1:])

    def peer_run(self, stepper: Any, steps: Any, start: jax.Array) -> jax.Array:
        """It stays among the waves from step to step."""
        axes = range(1, 1 + self.dim)
        step = getattr(stepper, "step_fourier", stepper)
        waves = jax.lax.fori_loop(0, steps, lambda _, u: step(u), jnp.fft.rfftn(start, axes=axes))
        return jnp.fft.irfftn(waves, start.shape[1:], axes=axes)


def plain_kdv(count: int, h: Any) -> Callable:
    """ETDRK4, with Kassam and Trefethen's contour integrals and the rule of two thirds."""
    k = 2 * np.pi * np.fft.rfftfreq(count, 32 / count)
    z = h * 1j * k[:, None] ** 3 + np.exp(2j * np.pi * (np.arange(32) + 0.5) / 32)
    e = jnp.exp(z)
    half = jnp.exp(h / 2 * 1j * k**3)
    q = h * ((jnp.exp(z / 2) - 1) / z).mean(axis=1)
    f1 = h * ((-4 - z + e * (4 - 3 * z + z**2)) / z**3).mean(axis=1)
    f2 = h * ((2 + z + e * (z - 2)) / z**3).mean(axis=1)
    f3 = h * ((-4 - 3 * z - z**2 + e * (4 - z)) / z**3).mean(axis=1)

    def rate(v: Any) -> Any:
        return -3j * k * jnp.fft.rfft(jnp.fft.irfft(v) ** 2)

    def step(v: Any) -> Any:
        at_v = rate(v)
        a = half * v + q * at_v
        at_a = rate(a)
        at_b = rate(half * v + q * at_a)
        at_c = rate(half * a + q * (2 * at_b - at_v))
        return half**2 * v + f1 * at_v + 2 * f2 * (at_a + at_b) + f3 * at_c

    return step


def exponax_stepper(name: str, dim: int, length: float, **options: Any) -> Callable:
    def make(count: int, h: Any) -> Any:
        from exponax import stepper

        kind = getattr(stepper, name, None) or getattr(stepper.reaction, name)
        return kind(dim, length, count, h, order=4, **options)

    return make


def spot(x: Any) -> Any:
    bump = jnp.exp(4 * (jnp.cos(2 * np.pi * x[0]) + jnp.cos(2 * np.pi * x[1]) - 2))
    return [1 - bump / 2, bump / 4]


def gray_scott(t: Any, x: Any, u: Any, grad: Any, hess: Any) -> Any:
    reaction = u[0] * u[1] ** 2
    return jnp.stack([0.04 * (1 - u[0]) - reaction, reaction - 0.1 * u[1]])


def ripples(x: Any) -> Any:
    first = jnp.cos(np.pi * x[0])
    second = jnp.cos(2 * np.pi * x[1])
    return 0.3 * first + 0.2 * first * second + 0.1 * second


def arches(x: Any) -> Any:
    return jnp.prod(jnp.sin(np.pi * x), axis=0)


def tensor(dim: int) -> Callable:
    return functools.partial(cl.cartesian, dim=dim)


PROBLEMS = {
    "KdV soliton": Problem(
        1,
        32.0,
        1.0,
        lambda x, u, grad, hess, third, fourth: -third[0, 0, 0],
        lambda t, x, u, grad, hess: -6 * u * grad[0],
        Periodic(),
        lambda x: 2 / jnp.cosh(x[0] - 14) ** 2,
        plain_kdv,
    ),
    "Kuramoto-Sivashinsky": Problem(
        1,
        32 * np.pi,
        30.0,
        lambda x, u, grad, hess, third, fourth: -hess[0, 0] - fourth[0, 0, 0, 0],
        lambda t, x, u, grad, hess: -u * grad[0],
        Periodic(),
        lambda x: jnp.cos(x[0] / 16) * (1 + jnp.sin(x[0] / 16)),
        exponax_stepper("KuramotoSivashinskyConservative", 1, 32 * np.pi),
    ),
    "Gray-Scott": Problem(
        2,
        1.0,
        100.0,
        lambda x, u, grad, hess, third, fourth: np.array([8e-5, 4e-5]) * laplacian(hess),
        gray_scott,
        [Periodic()] * 2,
        spot,
        exponax_stepper("GrayScott", 2, 1.0, diffusivity_1=8e-5, diffusivity_2=4e-5),
    ),
    "Allen-Cahn, Neumann": Problem(
        2,
        1.0,
        4.0,
        lambda x, u, grad, hess, third, fourth: 0.002 * laplacian(hess) + u,
        lambda t, x, u, grad, hess: -(u**3),
        Neumann(0.0),
        ripples,
        exponax_stepper("AllenCahn", 2, 2.0, diffusivity=0.002),
        extension=2,
    ),
}
# The problem, our degree and our `tol`.
RACES = [
    ("KdV soliton", 128, 1e-3),
    ("KdV soliton", 208, 3e-6),
    ("Kuramoto-Sivashinsky", 256, 1e-3),
    ("Kuramoto-Sivashinsky", 448, 1e-6),
    ("Gray-Scott", 64, 1e-3),
    ("Gray-Scott", 128, 1e-5),
    ("Allen-Cahn, Neumann", 96, 1e-5),
]


def tune_peer(problem: Problem, reference: cl.Series, error: float, degree: int) -> tuple[int, int]:
    """The grid and the steps. The first grid that can reach the error, or the next, is cheapest."""

    def fewest_steps(count: int) -> int | None:
        start = problem.peer_start(count)
        line = problem.grid(count)
        inside = line <= problem.length
        expected = reference.on_grid(*[line[inside]] * problem.dim).reshape(
            *[inside.sum()] * problem.dim, -1
        )
        expected = np.moveaxis(expected, -1, 0)
        program = jax.jit(
            lambda n: problem.peer_run(problem.peer(count, problem.end / n), n, start)
        )

        def error_at(steps: int) -> float:
            found = np.asarray(program(steps))[(slice(None), *np.ix_(*[inside] * problem.dim))]
            return abs(found - expected).max() / abs(expected).max()

        steps = 16
        last = np.inf
        while not (now := error_at(steps)) <= error:
            # An error that no longer falls is the grid's.
            if steps > MOST_STEPS or 1e-2 > now > 0.9 * last or (steps > 512 and now > 1e-2):
                return None
            last = now
            steps *= 2
        while error_at(int(steps / STEP_FACTOR)) <= error:
            steps = int(steps / STEP_FACTOR)
        return steps

    grids = (count for count in GRIDS if count >= problem.extension * degree / 2)
    reached = ((count, steps) for count in grids if (steps := fewest_steps(count)))
    return min([next(reached), next(reached)], key=lambda pair: pair[0] ** problem.dim * pair[1])


def peer_program(name: str, count: int, steps: int) -> Callable[[], Any]:
    problem = PROBLEMS[name]
    stepper = problem.peer(count, problem.end / steps)
    program = jax.jit(functools.partial(problem.peer_run, stepper, steps))
    return functools.partial(program, problem.peer_start(count))


def our_first_call(name: str, degree: int, tol: float) -> float:
    problem = PROBLEMS[name]
    return seconds(lambda: problem.run(tensor(problem.dim), degree, tol))


def peer_first_call(name: str, count: int, steps: int) -> float:
    import exponax  # noqa: F401

    return seconds(lambda: peer_program(name, count, steps)())


def compiled(problem: Problem, *arguments: Any, **options: Any) -> Callable[[], cl.Series]:
    """The run under `jit`, as the peer's is, with `tol` as its argument."""
    lattice, degree, tol = arguments
    return functools.partial(jax.jit(lambda tol: problem.run(lattice, degree, tol, **options)), tol)


def relative_error(found: cl.Series, reference: cl.Series) -> float:
    lines = [
        np.linspace(*ends, 201 if len(found.lattice.domain) < 3 else 41)
        for ends in found.lattice.domain
    ]
    expected = reference.on_grid(*lines)
    return float(abs(found.on_grid(*lines) - expected).max() / abs(expected).max())


def peer_rows() -> Iterator[list]:
    for name, degree, tol in RACES:
        problem = PROBLEMS[name]
        finest = 3 * max(own for each, own, _ in RACES if each == name) // 2
        reference = problem.run(tensor(problem.dim), finest, 1e-9)[-1]
        ours = compiled(problem, tensor(problem.dim), degree, tol)
        error = relative_error(ours()[-1], reference)
        count, steps = tune_peer(problem, reference, error, degree)
        times = race({"ours": ours, "peer": peer_program(name, count, steps)})
        first = in_fresh_process(our_first_call, name, degree, tol)[0]
        peer_first = in_fresh_process(peer_first_call, name, count, steps)[0]
        yield [
            *(name, degree, f"{error:.0e}", count, steps),
            *(milliseconds(times["ours"]), ratio(times["ours"], times["peer"])),
            *(f"{first:.1f}", f"{first / peer_first:.1f}"),
        ]


def heated(dim: int) -> tuple[Problem, Callable]:
    """A reaction between cold walls, with the source that leaves e^(−t) times the arches."""

    def exact(t: Any, x: Any) -> Any:
        return jnp.exp(-t) * arches(x)

    def rate(t: Any, x: Any, u: Any, grad: Any, hess: Any) -> Any:
        return exact(t, x) ** 3 - u**3

    def linear(x: Any, u: Any, grad: Any, hess: Any, third: Any, fourth: Any) -> Any:
        return laplacian(hess) / (dim * np.pi**2)

    return Problem(dim, 1.0, 2.0, linear, rate, Dirichlet(0.0), arches), exact


def membrane() -> tuple[Problem, Callable]:
    frequency = np.sqrt(2 * np.pi**2 + 1)

    def exact(t: Any, x: Any) -> Any:
        return arches(x) * jnp.stack([jnp.cos(frequency * t), -frequency * jnp.sin(frequency * t)])

    def linear(x: Any, u: Any, grad: Any, hess: Any, third: Any, fourth: Any) -> Any:
        return jnp.stack([u[1], laplacian(hess[0])])

    def rate(t: Any, x: Any, u: Any, grad: Any, hess: Any) -> Any:
        return jnp.stack([0.0, -u[0]])

    initial = functools.partial(exact, 0.0)
    return Problem(2, 1.0, 2.0, linear, rate, [Dirichlet(0.0)] * 2, initial), exact


def bright_soliton() -> tuple[Problem, Callable]:
    def exact(t: Any, x: Any) -> Any:
        return jnp.exp(1j * x[0]) / jnp.cosh(x[0] - 24 - t)

    def linear(x: Any, u: Any, grad: Any, hess: Any, third: Any, fourth: Any) -> Any:
        return 0.5j * hess[0, 0]

    def rate(t: Any, x: Any, u: Any, grad: Any, hess: Any) -> Any:
        return 1j * abs(u) ** 2 * u

    return Problem(
        1, 16 * np.pi, 2.0, linear, rate, Periodic(), functools.partial(exact, 0.0)
    ), exact


def general_rows() -> Iterator[list]:
    cases = [
        ("a reaction between walls", cl.hexagonal, 24, *heated(2)),
        ("the same", cl.bcc, 16, *heated(3)),
        ("a Klein-Gordon wave", cl.hexagonal, 24, *membrane()),
        ("nonlinear Schrödinger", tensor(1), 384, *bright_soliton()),
    ]
    for name, lattice, degree, problem, exact in cases:
        runs = {
            split: compiled(problem, lattice, degree, 1e-8, split=split) for split in (True, False)
        }
        for run in runs.values():
            u = run()[-1]
            reference = cl.interpolate(functools.partial(exact, problem.end), u.lattice)
            check(name, u.values, reference.values, 1e-7)
        times = race({str(split): run for split, run in runs.items()}, rounds=3)
        family = getattr(lattice, "__name__", "line")
        yield [
            name,
            f"{family} {degree}",
            *map(milliseconds, times.values()),
            ratio(times["False"], times["True"]),
        ]


def main() -> None:
    header = ["problem", "degree", "error", "peer's grid", "peer's steps", "ms", "over the peer"]
    table("With `linear`", [*header, "first call, s", "over the peer's"], peer_rows())
    header = ["problem", "lattice", "with, ms", "without, ms", "without over with"]
    table("With and without `linear`", header, general_rows())
