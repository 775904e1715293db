"""The errors and warnings that nfnet raises. Each message names the cause and the remedy."""

from typing import Any


class InputError(ValueError):
    """An argument, file or config that cannot be used as given."""


class ConvergenceError(RuntimeError):
    """A solve failed its test under ``on_failure="raise"``. `solution` holds what a forward solve reached."""

    def __init__(self, message: str, solution: Any = None) -> None:
        super().__init__(message)
        self.solution = solution


class ConvergenceWarning(RuntimeWarning):
    """A solve failed its test under ``on_failure="warn"``."""
