"""The error for a function that could not be resolved."""

from typing import Any, final

from .._series.series import Series


@final
class ConvergenceError(RuntimeError):
    """`approximate` could not reach its tolerance.

    Attributes:
        best: The series of least estimated error among those tried.
        error: That estimate of max |best − f|. It is absolute, like `error_estimate`.
    """

    def __init__(self, message: str, best: Series, error: float) -> None:
        super().__init__(message)
        self.best, self.error = best, error

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (*self.args, self.best, self.error), self.__dict__


# Pickles and tracebacks name a class by its module, so they must see the public one.
ConvergenceError.__module__ = "chebylat"
