"""The error for a function that could not be resolved."""

from typing import Any, final


def shortfall(share: float, tol: float | None, reason: str, result: str) -> str:
    """The message for a relative error of `share`. `result` says what `best` is."""
    return (
        f"The relative error is about {share:.1e}, above "
        f"{'rounding' if tol is None else f'tol={tol:g}'}: {reason} This error's "
        f"`best` attribute holds the best {result} found."
    )


@final
class ConvergenceError(RuntimeError):
    """`approximate` or `cubature` could not reach its tolerance.

    Attributes:
        best: The series of least error among those tried, or the best value of the integral.
        error: An estimate of its error, max |best − f| for a series. It is absolute.
    """

    def __init__(self, message: str, best: Any, error: float) -> None:
        super().__init__(message)
        self.best, self.error = best, error

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (*self.args, self.best, self.error), self.__dict__


# Pickles and tracebacks name a class by its module, so they must see the public one.
ConvergenceError.__module__ = "chebylat"
