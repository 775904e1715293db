"""`"sweep"`: symmetric successive over-relaxation (SSOR), with a weight for each unknown."""

from typing import TYPE_CHECKING

from torch import Tensor

from nfnet.fuzzy import NeuroFuzzyNetwork
from nfnet.fuzzy.shipped_rules import shipped
from nfnet.operators.base import Stored
from nfnet.solver.algebra.forms import Form
from nfnet.solver.interfaces.stepper import Stepper
from nfnet.solver.preconditioners.base import Default, Preconditioner, has_kernels
from nfnet.solver.preconditioners.features import step_weights
from nfnet.torch_support.lazy import cached_property

if TYPE_CHECKING:
    from nfnet.kernels.sweep import SweepSystem


class SSOR(Preconditioner):
    """M = (D + L) D⁻¹ (D + L)ᴴ, where L is N's strict lower triangle and D = diag(N_jj / v_j).

    With all weights v equal to 1 this is symmetric Gauss-Seidel. M is held as S⁻¹ (I + L̃)(I + L̃)ᴴ S⁻¹, with
    the `scale` S = D^-½ and L̃ = S L S.
    """

    name = "sweep"
    #: A sweep is sequential, so its step takes longer for each entry than Jacobi's.
    cost = 3.0
    needs_entries = True

    def __init__(self, form: Form, weights: Tensor, weighted: bool = False) -> None:
        self.form = form
        self.weights = weights
        self.weighted = weighted
        self.scale = weights.sqrt() / form.scale

    @classmethod
    def build(cls, form: Form, rules: NeuroFuzzyNetwork | None, default: Default = None) -> Preconditioner:
        if rules is None:
            rules = _default_rules(form, default)
        return cls(form, step_weights(form, rules), weighted=rules is not None)

    @cached_property
    def _triangles(self) -> tuple[Stored, Stored]:
        """Return L̃ for the forward sweep and for the backward one; see `Form.sweep_triangles`.

        If L̃ lacks B's long rows, M is still positive definite, and the compiled sweep restores them.
        """
        root = self.weights.sqrt()
        forward, backward = self.form.sweep_triangles()
        weighted = forward.scaled(root, root)
        if backward is forward:
            return weighted, weighted
        return weighted, backward.scaled(root, root)

    def apply(self, g: Tensor) -> Tensor:
        forward, backward = self._triangles
        swept_forward = forward.solve_lower(self.scale * g)
        return self.scale * backward.solve_lower(swept_forward, adjoint=True)

    def on(self, form: Form) -> Preconditioner:
        return SSOR(form, self.weights, self.weighted)

    @cached_property
    def _system(self) -> "SweepSystem":
        """Return N as the compiled sweep reads it."""
        from nfnet.solver.preconditioners.compiled_ssor import system_by_columns, system_with_triangle

        is_complete = self.form.triangle.is_complete
        if is_complete:
            system = system_with_triangle(self._triangles[0], self.scale, self.weights)
        else:
            system = system_by_columns(self.form, self.scale)
        del self.form.triangle  # This frees its memory. It is formed again if anything asks for it.
        return system

    def compiled(self, metric: Tensor) -> Stepper | None:
        if not has_kernels(self.form):
            return None
        from nfnet.solver.preconditioners.compiled_ssor import SSORStepper

        return SSORStepper(self._system, self.scale, metric, self.form.shape[0])


def _default_rules(form: Form, default: Default) -> NeuroFuzzyNetwork | None:
    if default == "neutral":
        return None
    is_complete = form.triangle.is_complete
    if not is_complete:  # N is too large to form, so the features would describe some other matrix.
        return None
    if isinstance(default, NeuroFuzzyNetwork):
        return default
    return shipped("step", form.matrix.device)
