"""What `nfnet solve` found, and its form for scripts."""

from argparse import Namespace
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from nfnet.io.system import LoadedSystem
from nfnet.io.tensors import from_tensor
from nfnet.solution import Solution
from nfnet.solver.reporting.status import Status
from nfnet.training.data.given_system import GivenSystem, length

#: A row with less trust than this counts as distrusted.
DISTRUSTED = 0.5
# A residual below this share of the size of the equations' terms is put down to rounding.
_ROUNDING = 1e-12
# A message lists at most this many right-hand sides that failed.
_MOST_LISTED_SIDES = 8


class _Remedy(NamedTuple):
    """Advice on a failed solve, which is left out if the user has followed it already."""

    text: str
    unless_option: str | None = None
    unless_preconditioner: str | None = None

    def may_help(self, options: Namespace) -> bool:
        if self.unless_option is not None and getattr(options, self.unless_option):
            return False
        return options.preconditioner != self.unless_preconditioner


class _Message(NamedTuple):
    cause: str
    remedies: tuple[_Remedy, ...] = ()


_FACTOR = _Remedy("try --preconditioner factor", unless_preconditioner="factor")
_AUTO = _Remedy("leave out --preconditioner", unless_preconditioner="auto")
_DAMP = _Remedy("add some --damp", unless_option="damp")
_FULL_RANK = _Remedy("--assume full_rank if you know that it is", unless_option="assume")
# The library's own messages advise on dtypes and keywords, which the command does not have.
_MESSAGES = {
    Status.CONVERGED: _Message("the recomputed residual passes the test"),
    Status.TOLERANCE_UNREACHABLE: _Message(
        "--tol is below what rounding allows here; raise it, or leave it out"
    ),
    Status.STAGNATED: _Message("the residual stopped falling", remedies=(_FACTOR, _DAMP)),
    Status.MAX_ITER: _Message(
        "the step limit was reached", remedies=(_Remedy("raise --max-iter or --tol"), _FACTOR)
    ),
    Status.RANK_UNCLEAR: _Message(
        "A has no clear rank, so x may not be the shortest solution", remedies=(_DAMP, _FULL_RANK)
    ),
    Status.NOT_POSITIVE_DEFINITE: _Message("A is not positive definite; leave out --assume"),
    Status.OVERFLOW: _Message("x is too large for double precision; rescale A or b"),
    Status.ROWS_TOO_UNEVEN: _Message(
        "the light rows are lost beside the heavy ones", remedies=(_Remedy("rescale them"), _AUTO)
    ),
}


@dataclass(frozen=True)
class Result:
    """A solve with its input. Of several right-hand sides, the worst gives the status and the steps."""

    loaded: LoadedSystem
    system: GivenSystem
    solution: Solution
    options: Namespace

    @cached_property
    def x(self) -> np.ndarray:
        return from_tensor(self.solution.x)

    @cached_property
    def trust_or_ones(self) -> np.ndarray:
        return np.ones(self.system.b.shape) if self.trust is None else self.trust

    @cached_property
    def trust(self) -> np.ndarray | None:
        return None if self.solution.trust is None else from_tensor(self.solution.trust)

    @cached_property
    def residual(self) -> np.ndarray:
        """The residual b - A x, which is not weighted by trust."""
        with np.errstate(all="ignore"):
            return self.system.residual(self.x)

    @property
    def status(self) -> Status:
        return Status(max(status.value for status in np.ravel(self.solution.status)))

    @property
    def converged(self) -> bool:
        return self.status is Status.CONVERGED

    @property
    def steps(self) -> int:
        return int(self.solution.iterations.max())

    @property
    def message(self) -> str:
        """The cause of the status, its remedies, and which right-hand sides failed if there are several."""
        message, remedies = _MESSAGES[self.status]
        useful = [remedy.text for remedy in remedies if remedy.may_help(self.options)]
        if useful:
            message += "; " + ", or ".join(useful)
        if self.converged or self.x.ndim == 1:
            return message
        statuses = enumerate(np.ravel(self.solution.status), 1)
        failed = [str(j) for j, status in statuses if status is not Status.CONVERGED]
        noun = "right-hand side" if len(failed) == 1 else "right-hand sides"
        return f"{message} ({noun} {first_few(failed, _MOST_LISTED_SIDES)})"

    @property
    def exact(self) -> bool:
        """Whether x meets every equation: ‖r‖ ≤ tol ‖b‖ + rounding ‖|A| |x| + |b|‖ for each column of b."""
        tol = self.options.tol
        # With statistics the solve goes on past --tol, and what remains is the table's noise.
        if tol is None or self.solution.statistics is not None:
            tol = 0.0
        with np.errstate(all="ignore"):
            terms = as_columns(abs(self.system.A) @ abs(self.x) + abs(self.system.b))
        residual = as_columns(self.residual)
        b = as_columns(self.system.b)
        return all(
            length(residual[:, j]) <= _ROUNDING * length(terms[:, j]) + tol * length(b[:, j])
            for j in range(b.shape[1])
        )

    @property
    def row_numbers(self) -> np.ndarray:
        """The number of each row in the table, counted from 1 before any row was dropped."""
        positions = np.arange(len(self.system.b)) if self.loaded.rows is None else self.loaded.rows
        return positions + 1

    def to_dict(self) -> dict[str, Any]:
        """Return the result as `--json` prints it."""
        return {
            "converged": self.converged,
            "status": self.status.name.lower(),
            "message": self.message,
            "system": self.system.describe(),
            "shape": self.system.A.shape,
            "names": self.loaded.names,
            "x": as_json(self.x),
            "residual_norm": as_json(length(self.residual)),
            "relative_residual": as_json(length(self.residual) / self.system.b_norm),
            "iterations": self.steps,
            "preconditioner": self.solution.preconditioner,
            "trust": None if self.trust is None else as_json(self.trust),
            "notes": self.system.notes,
        }


def as_columns(values: np.ndarray) -> np.ndarray:
    """View a vector as a matrix of one column, so that one right-hand side is handled as several are."""
    return values.reshape(len(values), -1)


def first_few(words: list[str], most: int) -> str:
    """Join the first words with commas, and end in dots if there are more."""
    shown = ", ".join(words[:most])
    return f"{shown}, ..." if len(words) > most else shown


def as_json(values: np.ndarray | float) -> Any:
    """Convert numbers to plain data. JSON has no complex numbers, and NaN and infinity become null."""
    if np.iscomplexobj(values):
        return {"real": as_json(values.real), "imag": as_json(values.imag)}
    return np.where(np.isfinite(values), np.asarray(values, dtype=object), np.array(None)).tolist()
