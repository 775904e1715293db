"""`"multilevel"` as a preconditioner: it forms N, and builds the levels in whichever form suits."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from nfnet.fuzzy import NeuroFuzzyNetwork
from nfnet.fuzzy.shipped_rules import shipped
from nfnet.operators.pattern import is_scattered
from nfnet.operators.sparse import Sparse
from nfnet.solver.algebra.forms import Form
from nfnet.solver.interfaces.stepper import Stepper
from nfnet.solver.preconditioners.base import Default, Preconditioner, has_kernels
from nfnet.solver.preconditioners.features import require_device
from nfnet.solver.preconditioners.multilevel.groups import Groups
from nfnet.solver.preconditioners.multilevel.in_torch import TorchLevels, merged
from nfnet.solver.preconditioners.multilevel.rules import feature_places, is_multilevel
from nfnet.torch_support.modes import needs_gradient, transformed

_MOST_PRODUCTS = 32  # to form BᴴB, for each of B's entries; beyond that its longest rows are left out
_SAMPLE, _MOST_CHANGE = 1024, 0.2  # groups are kept while so many entries' logarithms move by less than this
_MOST_GROWTH = 1.25  # and while the steps grow by less than this


class Multilevel(Preconditioner):
    name = "multilevel"
    needs_entries = True

    def __init__(self, form: Form, rules: NeuroFuzzyNetwork | None, in_torch: bool = False) -> None:
        self.form, self.weighted = form, rules is not None
        # Rules can make M indefinite, and neutral ones take over from those that do.
        self.patience = 30 if self.weighted else 200
        learning = transformed() or needs_gradient(
            form.damping, *form.matrix.parameters, *(rules.parameters() if rules else ())
        )
        self.in_numba = (
            has_kernels(form) and form.matrix.dtype == torch.float64 and not (learning or in_torch)
        )
        #: Whether the finest level is the form's own N, so that compiled steps may multiply by it.
        self.exact = False
        if self.in_numba:
            from nfnet.solver.preconditioners.multilevel.in_numba import NumbaLevels

            N, self.exact = _as_spans(form)
            if "order" not in form.memo:
                form.memo["order"] = N.local_order() if is_scattered(*N[:3]) else None
            groups = _kept_groups(form)
            self.levels: Any = [NumbaLevels(N, rules, groups, form.memo["order"])]
            form.memo["groups"] = groups
        else:
            self.levels = [TorchLevels(N, rules, []) for N in _formed(form)]

    @classmethod
    def build(cls, form: Form, rules: NeuroFuzzyNetwork | None, default: Default = None) -> Preconditioner:
        if rules is None and default != "neutral":
            rules = default if is_multilevel(default) else shipped("multilevel", form.matrix.device)  # type: ignore[assignment]
        if rules is not None:
            feature_places(rules)
            require_device(rules, form)
        return cls(form, rules)

    def apply(self, g: Tensor) -> Tensor:
        if not self.in_numba:
            return torch.cat([levels.apply(own) for levels, own in zip(self.levels, g.split(1), strict=True)])
        return _Cycle.apply(self.levels[0], g)

    def compiled(self, metric: Tensor) -> Stepper | None:
        if not self.exact:
            return None
        from nfnet.solver.preconditioners.multilevel.stepper import MultilevelStepper

        return MultilevelStepper(self.levels[0], metric)

    def took(self, steps: int) -> None:
        memo = self.form.memo
        if self.in_numba and steps > _MOST_GROWTH * memo.setdefault("steps", steps) + 2:
            memo.pop("sample", None)  # so that the next matrix is grouped afresh

    def on(self, form: Form) -> Preconditioner:
        other = object.__new__(Multilevel)
        vars(other).update(vars(self), exact=False)
        return other

    def __str__(self) -> str:
        """The table of levels."""
        sizes = self.levels[0].sizes
        rows = [
            f"{depth:>5}{n:>11,}{entries:>12,}{entries / n:>10.1f}"
            for depth, (n, entries) in enumerate(sizes)
        ]
        complexity = sum(entries for _, entries in sizes) / max(1, sizes[0][1])
        return "\n".join(
            ["level   unknowns     entries   per row", *rows, f"operator complexity {complexity:.2f}"]
        )


class _Cycle(torch.autograd.Function):
    """M⁻¹ is symmetric, so it is its own derivative."""

    @staticmethod
    def forward(ctx: Any, levels: Any, g: Tensor) -> Tensor:
        from nfnet.solver.preconditioners.multilevel.stepper import apply

        ctx.levels = levels
        return apply(levels, g)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[None, Tensor]:
        return None, _Cycle.apply(ctx.levels, gradient)


def _kept_groups(form: Form) -> list[Groups]:
    """Those of the last matrix with this pattern, unless its entries were in other proportions."""
    matrix: Any = form.matrix
    values, memo = matrix.arrays[2], form.memo
    sample = np.log(abs(values[:: max(1, len(values) // _SAMPLE) | 1]) + 1e-300)
    if "sample" not in memo or not np.std(sample - memo["sample"]) < _MOST_CHANGE:
        memo.pop("steps", None)
        memo.update(sample=sample, groups=[])
    return list(memo["groups"])  # a copy, since the levels add to it


def _formed(form: Form) -> list[Sparse]:
    """Each member's N. Rows of B that are too long to form count only on the diagonal."""
    matrix, n, found = form.matrix, form.size, []
    if form.hermitian and isinstance(matrix, Sparse):
        return [matrix.member(index) for index in range(matrix.members)]
    lower, own = form.triangle[0].scaled(form.scale, form.scale), torch.arange(n, device=matrix.device)
    for values, diagonal in zip(lower.values, (form.diagonal * form.nonzero_columns)[..., 0], strict=True):
        if isinstance(lower, Sparse):
            i, j = lower.pattern.rows, lower.pattern.columns
        else:
            i, j = values.nonzero(as_tuple=True)
            values = values[i, j]
        entries = torch.cat([values, values.conj(), diagonal])
        found.append(merged(torch.cat([i, j, own]), torch.cat([j, i, own]), entries, (n, n)))
    return found


def _as_spans(form: Form) -> tuple[Any, bool]:
    """N for the kernels, and whether all of B went into it."""
    from nfnet.operators.spans import Spans, product

    matrix: Any = form.matrix
    B = Spans.of(*matrix.arrays)
    if form.hermitian:
        return B, True
    products = float(np.square(B.ends - B.starts, dtype=float).sum())
    if products <= _MOST_PRODUCTS * matrix.pattern.size:
        damping = 0.0 if form.damping is None else float(form.damping)
        if N := product(Spans.of(*matrix.adjoint().arrays), B, form.size, products + form.size, damping):
            return N, True
    return Spans.of(*_formed(form)[0].arrays), form.triangle[1]
