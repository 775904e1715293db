"""`"multilevel"` as a preconditioner. It builds the levels with kernels where it can, and else in torch."""

import copy
from typing import TYPE_CHECKING, Any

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
from nfnet.solver.preconditioners.multilevel.finest import finest_for_kernels, finest_in_torch
from nfnet.solver.preconditioners.multilevel.groups import note_steps, reusable_groups
from nfnet.solver.preconditioners.multilevel.in_torch import TorchLevels
from nfnet.solver.preconditioners.multilevel.rules import feature_places, is_multilevel
from nfnet.solver.preconditioners.multilevel.sizes import LevelSize, table_of_levels
from nfnet.torch_support.modes import needs_gradient, transformed

if TYPE_CHECKING:
    from nfnet.solver.preconditioners.multilevel.in_numba import NumbaLevels

#: Rules can make M indefinite. They get few steps to halve the error, and then neutral ones take over.
_PATIENCE_WITH_RULES = 30
#: Neutral rules always give a definite M, so they get many steps. The limit ends hopeless solves.
_PATIENCE_IF_NEUTRAL = 200


class Multilevel(Preconditioner):
    """M⁻¹ is one V-cycle. Its string is the table of levels."""

    name = "multilevel"
    needs_entries = True

    def __init__(self, form: Form, rules: NeuroFuzzyNetwork | None, in_torch: bool = False) -> None:
        """`rules` is None for neutral ones. `in_torch` forbids the kernels."""
        self.form = form
        self.weighted = rules is not None
        self.patience = _PATIENCE_WITH_RULES if self.weighted else _PATIENCE_IF_NEUTRAL
        #: The levels are either these, for the one member, or those, for each member.
        self.numba_levels: NumbaLevels | None = None
        self.torch_levels: list[TorchLevels] = []
        #: Whether the finest level is the form's own N, so that compiled steps may multiply by it.
        self.exact = False
        if _suits_kernels(form, rules) and not in_torch:
            self._build_with_kernels(rules)
        else:
            self.torch_levels = [TorchLevels(N, rules) for N in finest_in_torch(form)]

    def _build_with_kernels(self, rules: NeuroFuzzyNetwork | None) -> None:
        """Build `numba_levels`. The order and the groups stay in the form's memo for the next matrix."""
        from nfnet.solver.preconditioners.multilevel.in_numba import NumbaLevels

        matrix = self.form.matrix
        memo = self.form.memo
        assert isinstance(matrix, Sparse)
        N, self.exact = finest_for_kernels(self.form, matrix)
        if "order" not in memo:
            memo["order"] = N.local_order() if is_scattered(N.starts, N.ends, N.indices) else None
        _, _, values = matrix.arrays
        groups = reusable_groups(memo, values)
        self.numba_levels = NumbaLevels(N, rules, groups, memo["order"])
        memo["groups"] = groups

    @classmethod
    def build(cls, form: Form, rules: NeuroFuzzyNetwork | None, default: Default = None) -> Preconditioner:
        if rules is None:
            rules = _default_rules(form, default)
        if rules is not None:
            feature_places(rules)  # This refuses other kinds of rules.
            require_device(rules, form)
        return cls(form, rules)

    def apply(self, g: Tensor) -> Tensor:
        if self.numba_levels is not None:
            return _CompiledCycle.apply(self.numba_levels, g)
        members = zip(self.torch_levels, g.split(1), strict=True)
        return torch.cat([levels.apply(own) for levels, own in members])

    def compiled(self, metric: Tensor) -> Stepper | None:
        if self.numba_levels is None or not self.exact:
            return None
        from nfnet.solver.preconditioners.multilevel.stepper import MultilevelStepper

        return MultilevelStepper(self.numba_levels, metric)

    def took(self, steps: int) -> None:
        if self.numba_levels is not None:
            note_steps(self.form.memo, steps)

    def on(self, form: Form) -> Preconditioner:
        other = copy.copy(self)
        other.exact = False  # The finest level still has the damping.
        return other

    @property
    def sizes(self) -> list[LevelSize]:
        """Return the size of each of the first member's levels."""
        return self.torch_levels[0].sizes if self.numba_levels is None else self.numba_levels.sizes

    def __str__(self) -> str:
        return table_of_levels(self.sizes)


def _default_rules(form: Form, default: Default) -> NeuroFuzzyNetwork | None:
    if default == "neutral":
        return None
    if isinstance(default, NeuroFuzzyNetwork) and is_multilevel(default):
        return default
    return shipped("multilevel", form.matrix.device)


def _suits_kernels(form: Form, rules: NeuroFuzzyNetwork | None) -> bool:
    """The kernels take real doubles, and pass no gradient to the matrix, the damping or the rules."""
    of_rules = () if rules is None else rules.parameters()
    if transformed() or needs_gradient(form.damping, *form.matrix.parameters, *of_rules):
        return False
    return has_kernels(form) and form.matrix.dtype == torch.float64


class _CompiledCycle(torch.autograd.Function):
    """M⁻¹ g by the kernels. M⁻¹ is symmetric, so the backward pass is another cycle."""

    @staticmethod
    def forward(ctx: Any, levels: "NumbaLevels", g: Tensor) -> Tensor:
        from nfnet.solver.preconditioners.multilevel.stepper import apply_cycle

        ctx.levels = levels
        return apply_cycle(levels, g)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[None, Tensor]:
        return None, _CompiledCycle.apply(ctx.levels, gradient)
