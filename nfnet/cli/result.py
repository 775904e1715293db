"""What `nfnet solve` found, and its form for scripts."""

from argparse import Namespace
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from nfnet.io.system import LoadedSystem
from nfnet.io.tensors import from_tensor
from nfnet.solution import Solution
from nfnet.solver.reporting.status import Status
from nfnet.training.data.given_system import GivenSystem, length

#: A row with less trust than this counts as distrusted.
DOUBTED = 0.5
_ROUNDING = 1e-12  # of the size of the equations' terms
# The library's own messages advise on dtypes and keywords, which the command has not.
_FACTOR, _DAMP = ("try --preconditioner factor", "factor"), ("add some --damp", "damp")
#: The cause, and each remedy with the option or the value that makes it pointless.
_MESSAGES: dict[Status, tuple[str, list[tuple[str, str]]]] = {
    Status.CONVERGED: ("the recomputed residual passes the test", []),
    Status.TOLERANCE_UNREACHABLE: ("--tol is below what rounding allows here; raise it, or leave it out", []),
    Status.STAGNATED: ("the residual stopped falling", [_FACTOR, _DAMP]),
    Status.MAX_ITER: ("the step limit was reached", [("raise --max-iter or --tol", ""), _FACTOR]),
    Status.RANK_UNCLEAR: (
        "A has no clear rank, so x may not be the shortest solution",
        [_DAMP, ("--assume full_rank if you know that it is", "assume")],
    ),
    Status.NOT_POSITIVE_DEFINITE: ("A is not positive definite; leave out --assume", []),
    Status.OVERFLOW: ("x is too large for double precision; rescale A or b", []),
    Status.ROWS_TOO_UNEVEN: (
        "the light rows are lost beside the heavy ones",
        [("rescale them", ""), ("leave out --preconditioner", "auto")],
    ),
}


@dataclass(frozen=True)
class Result:
    """With several right-hand sides, the status and steps are the worst, and norms are over them all."""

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
        """b - A x, without any trust."""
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
        (cause, remedies), options = _MESSAGES[self.status], vars(self.options)
        useful = [
            text for text, name in remedies if not (options.get(name) or name == options["preconditioner"])
        ]
        message = "; ".join([cause, ", or ".join(useful)] if useful else [cause])
        failed = [str(j) for j, status in enumerate(np.ravel(self.solution.status), 1) if status.value]
        if failed and self.x.ndim > 1:
            which = ", ".join(failed[:8]) + ", ..." * (len(failed) > 8)
            return f"{message} (right-hand side{'s' * (len(failed) > 1)} {which})"
        return message

    @property
    def exact(self) -> bool:
        """Whether x meets every equation, to the tolerance or to rounding."""
        # With statistics the solve goes on past --tol, and what remains is the table's noise.
        tol = self.options.tol if self.solution.statistics is None else None
        with np.errstate(all="ignore"):
            terms = abs(self.system.A) @ abs(self.x) + abs(self.system.b)
        columns = (array.reshape(len(terms), -1).T for array in (self.residual, terms, self.system.b))
        return all(
            length(r) <= _ROUNDING * length(size) + (tol or 0.0) * length(b)
            for r, size, b in zip(*columns, strict=True)
        )

    @property
    def row_numbers(self) -> Any:
        """In the table, from 1."""
        return 1 + (np.arange(len(self.system.b)) if self.loaded.rows is None else self.loaded.rows)

    def to_dict(self) -> dict[str, Any]:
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


def as_json(values: Any) -> Any:
    """JSON has no complex numbers, NaN or infinity."""
    if np.iscomplexobj(values):
        return {"real": as_json(values.real), "imag": as_json(values.imag)}
    return np.where(np.isfinite(values), np.asarray(values, dtype=object), np.array(None)).tolist()
