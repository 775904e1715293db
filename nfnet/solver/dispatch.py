"""Which kind of plan a matrix gets."""

import torch
from torch import Tensor

from nfnet.operators.base import Matrix
from nfnet.operators.dense import Dense
from nfnet.operators.sparse import Sparse
from nfnet.solver.answer import Answer, Plan, empty_answer, extend_history
from nfnet.solver.options import Options
from nfnet.solver.plan import MethodPlan
from nfnet.solver.quick import quick_plan


class MemberPlans:
    """A batch of sparse matrices, each with its own set-up."""

    def __init__(self, matrix: Sparse, damp: Tensor | None, options: Options) -> None:
        self.plans = [
            MethodPlan(matrix.member(i), None if damp is None else damp[i : i + 1], options, ())
            for i in range(matrix.members)
        ]
        self.alpha = torch.cat([plan.alpha for plan in self.plans])

    @property
    def name(self) -> str:
        return "+".join(sorted({plan.name for plan in self.plans}))

    def solve(
        self, f: Tensor | None, h: Tensor | None, guess: Tensor | None, both: bool, uncoupled: bool
    ) -> Answer:
        answers = []
        for i, plan in enumerate(self.plans):
            f_i, h_i, guess_i = (None if v is None else v[i : i + 1] for v in (f, h, guess))
            answers.append(plan.solve(f_i, h_i, guess_i, both, uncoupled))
        longest = max(len(answer.history) for answer in answers)
        history = torch.cat([extend_history(answer.history, longest) for answer in answers], dim=1)
        names = ("u", "x", "status", "steps", "residual")
        regular = torch.tensor([bool(a.regular) for a in answers], device=history.device).reshape(-1, 1, 1)
        return Answer(
            history=history,
            regular=regular,
            **{name: torch.cat([getattr(a, name) for a in answers]) for name in names},
        )


class EmptyPlan:
    """A has no rows, no columns or no members, so x = 0."""

    name = "none"

    def __init__(self, matrix: Matrix) -> None:
        self.shape = matrix.shape
        self.alpha = torch.ones(matrix.members, 1, 1, dtype=matrix.dtype.to_real(), device=matrix.device)

    def solve(
        self, f: Tensor | None, h: Tensor | None, guess: Tensor | None, both: bool, uncoupled: bool
    ) -> Answer:
        return empty_answer(self.shape, f, h)


def make_plan(matrix: Matrix, damp: Tensor | None, options: Options, batch: tuple[int, ...]) -> Plan:
    """Raises `InputError` for a matrix that cannot be used."""
    if matrix.members == 0 or 0 in matrix.shape:
        return EmptyPlan(matrix)
    if isinstance(matrix, Sparse) and matrix.tiny:
        matrix = Dense(matrix.dense())
    if (
        isinstance(matrix, Dense)
        and options.preconditioner in ("auto", "factor")
        and options.tol is options.max_iter is None
    ):
        dense = matrix

        def general(members: Tensor | slice, unscaled: Tensor | bool) -> Plan:
            dense.check(batch)
            return MethodPlan(
                Dense(dense.values[members]), None if damp is None else damp[members], options, (), unscaled
            )

        if plan := quick_plan(dense, damp, general):
            return plan
    matrix.check(batch)
    if isinstance(matrix, Sparse) and matrix.members > 1 and not callable(options.preconditioner):
        return MemberPlans(matrix, damp, options)
    return MethodPlan(matrix, damp, options, batch)
