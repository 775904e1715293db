"""`"diagonal"`: Jacobi's preconditioner with step weights, which is the paper's form."""

import copy

from torch import Tensor

from nfnet.fuzzy import NeuroFuzzyNetwork
from nfnet.solver.algebra.forms import Form
from nfnet.solver.preconditioners.base import Default, Identity, Preconditioner, has_kernels
from nfnet.solver.preconditioners.features import step_weights


class Jacobi(Identity):
    """M = diag(N_jj / v_j), for the step weights v."""

    name = "diagonal"
    keeps_range = False
    inverse: Tensor

    def __init__(self, form: Form, weights: Tensor, weighted: bool = False) -> None:
        super().__init__(form)
        self.inverse = weights / form.diagonal
        self.weighted = weighted

    @classmethod
    def build(cls, form: Form, rules: NeuroFuzzyNetwork | None, default: Default = None) -> Preconditioner:
        return cls(form, step_weights(form, rules), weighted=rules is not None)

    def apply(self, g: Tensor) -> Tensor:
        return self.inverse * g

    def on(self, form: Form) -> Preconditioner:
        other = copy.copy(self)
        other.form = form
        return other

    def in_range(self, form: Form) -> Preconditioner:
        identity = Identity(form)
        if has_kernels(form):
            identity._packed = self._packed  # A second copy would take as much memory as A.
        return identity
