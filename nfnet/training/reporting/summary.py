"""What a run found, and its summary in words."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from nfnet.solver.reporting.status import Status
from nfnet.training.data.given_system import GivenSystem, length
from nfnet.training.evaluation.best_answer import Answer
from nfnet.training.evaluation.comparison import Comparison, counted

_SHOWN = 12  # unknowns


@dataclass(frozen=True)
class Report:
    system: GivenSystem
    training: str
    answer: Answer
    comparison: Comparison
    folder: Path

    @property
    def converged(self) -> bool:
        return self.answer.status is Status.CONVERGED

    def summary(self) -> str:
        answer, comparison, system = self.answer, self.comparison, self.system
        steps = f"{answer.steps:,}" + (" to the tolerance" if self.converged else "")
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
        lines = [f"{name:<10}{text}" for name, text in rows.items()] + ["", comparison.heading]
        return "\n".join(lines + [f"  {name:<22}{comparison.outcome(name)}" for name in comparison.curves])


def _listed(x: np.ndarray) -> str:
    shown = x.ravel()[:_SHOWN] if x.ndim == 1 else x[:_SHOWN, 0]
    if 1e-2 <= np.abs(shown).max() < 1e6 or not shown.any():
        words = [f"{value:.4f}" for value in shown.round(4) + 0.0]  # adding 0 drops the sign of -0
    else:
        words = [f"{value:.4e}" for value in shown]
    more = f", ... ({len(x):,} in all)" if len(x) > _SHOWN else ""
    return (
        ", ".join(words) + more + (f" (for the first of {x.shape[1]} right-hand sides)" if x.ndim > 1 else "")
    )
