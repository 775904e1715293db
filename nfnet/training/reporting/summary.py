"""What a run found, and its summary in words."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from nfnet.solver.reporting.status import Status
from nfnet.training.data.given_system import GivenSystem, length
from nfnet.training.evaluation.best_answer import Answer
from nfnet.training.evaluation.comparison import Comparison, counted

#: The summary lists this many of the unknowns.
_SHOWN = 12


@dataclass(frozen=True)
class Report:
    """The outcome of a run on one system. `training` tells in words how the training went."""

    system: GivenSystem
    training: str
    answer: Answer
    comparison: Comparison
    folder: Path

    @property
    def converged(self) -> bool:
        return self.answer.status is Status.CONVERGED

    def summary(self) -> str:
        answer = self.answer
        comparison = self.comparison
        system = self.system
        steps = f"{answer.steps:,}"
        if self.converged:
            steps += " to the tolerance"
        if answer.four_decimals is not None:
            steps += f" (four decimals after {counted(answer.four_decimals)})"
        residual = length(system.residual(answer.x))
        least = "; no x meets all the equations, and this is the least" if comparison.least else ""
        rows = {
            "System": system.describe(),
            "Training": self.training,
            "Solver": answer.method,
            "Status": "converged" if self.converged else f"not converged: {answer.status.message}",
            "Solution" if self.converged else "Last x": _listed(answer.x.numpy()),
            "Residual": f"{residual:.3g} ({residual / system.b_norm:.3g} of the norm of b{least})",
            "Steps": steps,
        }
        lines = [f"{name:<10}{text}" for name, text in rows.items()]
        outcomes = [f"  {name:<22}{comparison.outcome(name)}" for name in comparison.curves]
        return "\n".join([*lines, "", comparison.heading, *outcomes])


def _listed(x: np.ndarray) -> str:
    """List the first unknowns, with four decimals if their size allows it."""
    shown = x[:_SHOWN] if x.ndim == 1 else x[:_SHOWN, 0]
    if 1e-2 <= np.abs(shown).max() < 1e6 or not shown.any():
        words = [f"{value:.4f}" for value in shown.round(4) + 0.0]  # Adding 0 drops the sign of -0.
    else:
        words = [f"{value:.4e}" for value in shown]
    text = ", ".join(words)
    if len(x) > _SHOWN:
        text += f", ... ({len(x):,} in all)"
    if x.ndim > 1:
        text += f" (for the first of {x.shape[1]} right-hand sides)"
    return text
