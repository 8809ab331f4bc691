"""The ways in which a solver fails: as Python errors, from inside a compiled program, or as NaN."""

import enum
import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._jax.arrays import is_concrete, nan_unless
from .._jax.processes import spans_processes
from .._warnings import AccuracyWarning
from ._compiling import compiled


class SingularError(ValueError, RuntimeError):
    """The data are at fault, or the iteration is: near a singular operator one cannot tell."""


class Failure(enum.Enum):
    """An error's type and message. Causes come before the failures that follow from them."""

    NOT_FINITE = (
        ValueError,
        "The source, a coefficient, the boundary data or the guess is not finite. Each must be "
        "finite on the closed box: call `solve` outside `jax.jit` to see which, and where.",
    )
    TIMES = (
        ValueError,
        "`times` must be finite and strictly increasing. Sort them, and drop any repeats.",
    )
    MAX_STEP = (ValueError, "`max_step` must be one positive number, or None for no limit.")
    ROUNDED_TIMES = (
        ValueError,
        "`times` lie so far from zero that rounding blurs the time between them. Measure the time "
        "from the start, as in `times - times[0]`, before it is rounded, or use float64.",
    )
    MASS = (
        ValueError,
        "`mass` must be linear in u, with finite coefficients and no source. If a coefficient "
        "depends on u, divide the equation by it, or make what it measures the unknown.",
    )
    VANISHING_MASS = (
        ValueError,
        "`mass` is zero in a whole row, but that was not known when the call was traced. Write the "
        "zero of a constraint as a plain number, in a list such as `mass=[rho, rho, 0]`.",
    )
    STIFF_PART = (
        ValueError,
        "`linear` must be linear in u, with finite coefficients. Move any source, any nonlinear "
        "term and any conjugate of u to `rate`.",
    )
    HUGE_ALPHA = (
        ValueError,
        "With `linear`, a Robin coefficient this large loses more than `tol` to rounding. Such a "
        "face is all but held: write `Dirichlet(g / alpha)`, or use float64.",
    )
    UNDEFINED = (
        ValueError,
        "The equation or its data are not finite at the start. They must be finite on the closed "
        "box, faces included: multiply through by a divisor that vanishes there, or start from a u "
        "at which the equation is defined. If all are finite, a derivative or a product of them "
        "overflows, in float32 at 3e38: use float64, or units in which u and the box are nearer 1.",
    )
    DIFFUSION = (
        ValueError,
        "`diffusion` must be positive on the closed box, or the equation is not elliptic. Mind the "
        "sign in −∇·(a∇u), and write an unknown diffusion as an exponential. In float32, one below "
        "1e-38 underflows to zero: use float64, or other units.",
    )
    CONTRAST = (
        ValueError,
        "The smallest `diffusion` is lost in the rounding error of the largest, and so would the "
        "solution be. Use float64, or lower the contrast.",
    )
    UNDERDETERMINED = (
        ValueError,
        "The problem is underdetermined: along some axis it has too few boundary conditions for "
        "the equation's order. Give one for each order. `None` can take the place of one only "
        "where the highest derivative's coefficient vanishes; for an outflow, try `Neumann(0.0)`.",
    )
    NOT_LINEAR = (
        ValueError,
        "The operator is not linear in u, so it has no eigenmodes. Drop any source from it, and "
        "linearise it about a state, as with `jax.jvp`.",
    )
    INHOMOGENEOUS = (
        ValueError,
        "An eigenvalue problem must be linear, so its boundary data must be zero. Write "
        "`Dirichlet(0.0)`, `Neumann(0.0)` or `Robin(alpha, 0.0)`.",
    )
    NO_DERIVATIVE = (
        ValueError,
        "The operator has boundary conditions, but the coefficient of every derivative is zero. In "
        "float32 one below 1e-38 underflows, as ħ²/2m does in SI units: use float64, or units in "
        "which the coefficients are nearer 1.",
    )
    NO_SPECTRUM = (
        ValueError,
        "There is no eigenvalue. One face has all the conditions of its axis, which makes this an "
        "initial value problem that only zero solves. Move a condition to the opposite face, or "
        "make the axis periodic.",
    )
    SINGULAR_FACE = (
        ValueError,
        "A Dirichlet condition stands on a face where the second derivative's coefficient "
        "vanishes, as on a polar axis, and no mode of this operator is zero there. Write `None` "
        "for that face: the modes are then the ones that stay bounded.",
    )
    NEAR = (ValueError, "`near` must be one finite number, real or complex.")
    INDEFINITE_MASS = (
        ValueError,
        "Without `near`, `mass` must be positive, and this one is indefinite, or singular to "
        "working precision. For buckling, mind the sign: the mass is `-hess[0, 0]`. For a "
        "constraint, or a mass that changes sign, pass `near` to get the eigenvalues nearest it.",
    )
    UNBOUNDED = (
        ValueError,
        "The operator has no lowest eigenvalue, as its highest derivative has the wrong sign or an "
        "odd order. For the Laplacian, write `-jnp.trace(hess)`. For growth rates, or any other "
        "eigenvalues of any operator, pass `near`.",
    )
    KRYLOV = (
        SingularError,
        "The iterative linear solver stalled, which does not show that there is no solution. "
        "Either its preconditioner does not suit the equation, as with very strong advection or "
        "contrast, short waves or a system of first order, or the linearised operator is singular "
        "or nearly so. Lower the degree to tell which: up to 2,500 unknowns, `solve_equation` "
        "solves a system directly, even one of a single component. In float32, try float64.",
    )
    LINEAR = (
        SingularError,
        "The linear solve did not converge to a trustworthy answer. The operator is singular or "
        "nearly so: a reaction cancels one of its eigenvalues, the conditions leave the problem "
        "underdetermined, or advection, above all from a Neumann face, or the contrast in the "
        "diffusion is too strong. Check that the problem has one solution, then raise the degree "
        "or use float64.",
    )
    NEWTON = (
        RuntimeError,
        "Newton's method did not converge. There may be no solution, or none near the start, or "
        "the linearised equation is singular there. Pass a closer `guess`, such as the solution "
        "for a weaker nonlinearity, or raise the degree. The equation must also have a finite "
        "derivative: for |grad|, write `sqrt(grad @ grad + 1e-12)`.",
    )
    INCOMPATIBLE = (
        ValueError,
        "The data are incompatible. A component that is fixed only up to a constant needs data "
        "that balance. With Neumann or periodic faces only, the integrals of the source over the "
        "box and of diffusion × g over the boundary must sum to zero (with advection, a weighted "
        "sum must), and an incompressible flow can have no net inflow. Shift the source by a "
        "constant, or add a reaction or a Dirichlet face. If they do balance, raise the degree to "
        "resolve them.",
    )
    EIGENVALUES = (
        RuntimeError,
        "The eigenvalue iteration did not converge. The coefficients may vary too much for this "
        "precision: use float64, shrink the box around the modes, or ask for more of them. Check "
        "too that the operator is self-adjoint, and that the mass vanishes on no part of the box: "
        "otherwise pass `near`.",
    )
    NOT_SELF_ADJOINT = (
        ValueError,
        "The operator or its mass is not self-adjoint with these conditions: the modes found do "
        "not satisfy it as it is written. Pass `near`, which takes any operator. Or keep a density "
        "out of the operator and pass it as `mass`, and give a variable diffusion as `flux`, which "
        "is `-a * grad` for −∇·(a∇u). If it is so already, raise the degree to resolve its "
        "coefficients, or ask for fewer modes.",
    )
    NEAREST = (
        RuntimeError,
        "The search for the eigenvalues nearest to `near` stalled. Many may be about equally "
        "near: move `near` closer to those that you want, or raise `count`. Or the linear solves "
        "failed, which on a large lattice are iterative: lower the degree, or use float64.",
    )
    ILL_CONDITIONED = (
        ValueError,
        "Not all of the `count` eigenvalues nearest to `near` could be confirmed. A singular mass "
        "may leave fewer finite ones, or the further ones may be too sensitive to rounding, as "
        "under strong advection: lower `count`, move `near` closer, or use float64. If even the "
        "nearest fails, check that no u makes both the operator and the mass zero.",
    )
    UNRESOLVED = (
        ValueError,
        "One of the `count` modes nearest to `near` is not resolved: much of it lies in the "
        "lattice's last coefficients, so its eigenvalue may be spurious. Raise the degree, or "
        "lower `count`. If that does not help, the spectrum is continuous there, or a system of "
        "first order has an artefact at zero: move `near` away from it.",
    )
    CONSTRAINTS = (
        SingularError,
        "The constraints, where `mass` is zero, could not be solved at the first time. They may "
        "not determine their components, as when a coefficient is zero or one repeats another. If "
        "they are nonlinear, give a closer guess for those components in `initial`.",
    )
    SEAM = (
        ValueError,
        "With `linear`, a periodic axis holds waves, so the initial state, the boundary data and "
        "the rate must be smooth across its seam. One of them jumps or bends there by more than "
        "`tol` allows. Make it periodic, or widen the box until it has decayed. If it is smooth "
        "but narrow there, raise the degree. Or leave out `linear`.",
    )
    OPEN_INFLOW = (
        ValueError,
        "At t = {time:.6g} the flow enters through a face that has no condition, so nothing says "
        "what it brings. Give a Dirichlet condition at the inflow and `None` at the outflow: "
        "`-grad[0]` carries u towards side 1, so its data belong on side 0.",
    )
    STAGES = (
        RuntimeError,
        "The linear solver could not solve the implicit steps, and gave up at t = {time:.6g}. The "
        "solution itself may be sound. Give its stiff part as `linear`, or lower the degree. Only "
        "with a third derivative, or components under unlike conditions, can a step of up to "
        "2,500 unknowns fall back on a factorisation.",
    )
    BLOW_UP = (
        RuntimeError,
        "The solution blows up, or `rate` stops being finite: the time step shrank to nothing at "
        "t = {time:.6g}. Stop before that time. If the true solution goes on, check the sign of "
        "the diffusion and the side of each condition, and raise the degree.",
    )
    STEP_LIMIT = (
        RuntimeError,
        "The step limit between two of `times` was reached at t = {time:.6g}. Put more `times` in "
        "between, or raise `tol` or `max_step`. With `linear`, the steps are short if anything "
        "stiff is explicit: `rate`, a lower derivative across walls, or a change in a Robin "
        "coefficient. Then leave `linear` out.",
    )
    UNCONFIRMED = (
        RuntimeError,
        "The state at t = {time:.6g} could not be confirmed: with the shortest steps that rounding "
        "and the step limit allow, halving them still changes it by more than `tol`. For a long "
        "run, put more `times` in between, raise `tol` or use float64. If t is large, measure it "
        "from the start. No steps follow a chaotic solution for long: take shorter runs, each from "
        "the last state.",
    )
    HIDDEN = (
        RuntimeError,
        "A component that only enforces a constraint, as a pressure does, could not be found at "
        "one of `times`. It needs the slope in time of the boundary data and of the constraint, "
        "which must be finite there.",
    )


# A failure's place among them, in a compiled program. Success comes after them all.
Status = Int[Array, ""]
SUCCESS = len(Failure)


class Finding(NamedTuple):
    """What a lattice does not resolve, along which axis, and the relative error of the result.

    Attributes:
        share: If it is data, how much of them the lattice misses.
        point: Where that is most.
        places: Such places on the axis.
    """

    name: str
    axis: int
    error: float
    share: float | None = None
    point: np.ndarray | None = None
    places: tuple[float, ...] = ()

    def words(self) -> str:
        near = " and ".join(f"{place:.3g}" for place in self.places)
        where = f", near x[{self.axis}] = {near}" if near else ""
        return f"The lattice does not resolve {self.name} along axis {self.axis}{where}."


_REMEDIES = (
    "Raise the degree on that axis, put `breaks` at a jump or a thin layer, or let "
    "`chebylat.pde.refine` choose the lattice."
)


def may_need_more_degrees(error: Exception) -> bool:
    """By its remedy, since the error of a compiled program keeps only its message."""
    return "raise the degree" in str(error).lower()


class Outcome(NamedTuple):
    """A result, which means nothing unless the status is success, and the iterations or steps.

    Attributes:
        review: In an eager call, it looks for what the lattice does not resolve.
    """

    result: Any
    status: Status
    work: Int[Array, ""]
    time: Float[Array, ""] | None = None
    review: Callable[[], Finding | None] | None = None


def status_for(failure: Failure) -> Status:
    return jnp.int32(list(Failure).index(failure))


def status_of(failed: dict[Failure, Bool[Array, ""]]) -> Status:
    """The status of the first failure, or success."""
    status = jnp.int32(SUCCESS)
    for failure in reversed(Failure):
        if failure in failed:
            status = jnp.where(failed[failure], status_for(failure), status)
    return status


def earliest(first: Status, second: Status) -> Status:
    """Of two statuses, that of the failure which comes first."""
    return jnp.minimum(first, second)


def _raise(status: Any, time: Any) -> NoReturn:
    """For the first member of a batch that has failed."""
    first = np.argmax(np.ravel(status) != SUCCESS)
    kind, message = list(Failure)[np.ravel(status)[first]].value
    raise kind(message.format(time=None if time is None else np.ravel(time)[first]))


def _raise_with_time(status: Int[Array, ""], time: Float[Array, ""]) -> Int[Array, ""]:
    """Equinox's errors have fixed messages, so they cannot tell the time."""

    def call(status: Array) -> Array:
        shape = jax.ShapeDtypeStruct((), status.dtype)
        return jax.pure_callback(_raise, shape, status, time, vmap_method="broadcast_all")

    # Unlike `cond`, a loop also leaves the host alone under `vmap` when no member has failed.
    return lax.while_loop(lambda status: status != SUCCESS, call, status)


@functools.partial(compiled, static_argnums=1)
def _guarded(outcome: Outcome, throw: bool) -> Any:
    status = outcome.status
    if throw and outcome.time is not None:
        status = _raise_with_time(status, lax.stop_gradient(outcome.time))
    elif throw:
        messages = [*(failure.value[1] for failure in Failure), "success"]
        status = eqx.branched_error_if(status, status != SUCCESS, status, messages)
    # As a factor the check is part of every derivative too, so it cannot be dropped as dead code.
    return jax.tree.map(lambda a: a * (1 + nan_unless(status == SUCCESS, a.dtype)), outcome.result)


def _finding_of(review: Callable[[], Finding | None]) -> Finding | None:
    """A result stands though its data are singular between the nodes, or a finer grid too large."""
    try:
        return review()
    except ValueError as error:
        message = f"The result could not be checked on a finer grid. {error}"
        warnings.warn(message, AccuracyWarning, stacklevel=4)
        return None


def _warn(finding: Finding) -> None:
    percent = float(f"{100 * finding.error:.1g}")
    message = f"{finding.words()} The result may be off by about {percent:g}%. {_REMEDIES}"
    if finding.name == "a coefficient":
        message += " A coefficient that jumps belongs in `flux`, or in `solve`'s `diffusion`."
    warning = AccuracyWarning(message)
    vars(warning)["finding"] = finding
    warnings.warn(warning, stacklevel=4)


def checked(outcome: Outcome, throw: bool) -> Any:
    """The result. A failure raises, or without `throw` makes it NaN. An eager call may warn."""
    if not isinstance(throw, bool | np.bool_):
        raise TypeError(f"`throw` must be True or False, and static; got {type(throw).__name__}.")
    review, outcome = outcome.review, outcome._replace(review=None)
    if not is_concrete(outcome) or any(map(spans_processes, jax.tree.leaves(outcome))):
        review = None
    if is_concrete(outcome.status):
        if int(outcome.status) == SUCCESS:
            if review and (finding := _finding_of(review)):
                _warn(finding)
            return outcome.result
        if throw and review and _has_stalled(outcome) and (finding := _finding_of(review)):
            raise RuntimeError(
                f"{finding.words()} The run then failed at t = {outcome.time:.6g}. {_REMEDIES}"
            )
        if throw:
            _raise(outcome.status, outcome.time if is_concrete(outcome.time) else np.nan)
    return _guarded(outcome, bool(throw))


def _has_stalled(outcome: Outcome) -> bool:
    """Whether steps in time were taken, and could not go on."""
    stalls = Failure.STAGES, Failure.BLOW_UP, Failure.STEP_LIMIT, Failure.UNCONFIRMED
    return list(Failure)[int(outcome.status)] in stalls
