"""`"sweep"`: symmetric successive over-relaxation (SSOR), with a weight for each unknown."""

from typing import Any

from torch import Tensor

from nfnet.fuzzy import NeuroFuzzyNetwork
from nfnet.fuzzy.shipped_rules import shipped
from nfnet.operators.base import Stored
from nfnet.solver.algebra.forms import Form
from nfnet.solver.interfaces.stepper import Stepper
from nfnet.solver.preconditioners.base import Default, Preconditioner, has_kernels
from nfnet.solver.preconditioners.features import step_weights
from nfnet.torch_support.lazy import cached_property


class SSOR(Preconditioner):
    """M = (D + L) D⁻¹ (D + L)ᴴ with D = diag(N_jj / v_j), held as S⁻¹ (I + L̃)(I + L̃)ᴴ S⁻¹ with S² = D⁻¹."""

    name = "sweep"
    cost = 3.0
    needs_entries = True

    def __init__(self, form: Form, weights: Tensor, weighted: bool = False) -> None:
        self.form, self.weights, self.weighted = form, weights, weighted
        self.scale = weights.sqrt() / form.scale

    @classmethod
    def build(cls, form: Form, rules: NeuroFuzzyNetwork | None, default: Default = None) -> Preconditioner:
        # Where N is too large to form, features would describe some other matrix.
        if rules is None and default != "neutral" and form.triangle[1]:
            rules = default if isinstance(default, NeuroFuzzyNetwork) else shipped("step", form.matrix.device)
        return cls(form, step_weights(form, rules), rules is not None)

    @cached_property
    def _triangles(self) -> tuple[Stored, Stored]:
        """L̃ for the forward sweep and for the backward one; see `Form.sweep_triangles`.

        If it lacks B's long rows M is still positive definite, and the compiled sweep restores them.
        """
        root = self.weights.sqrt()
        forward, backward = self.form.sweep_triangles()
        weighted = forward.scaled(root, root)
        return weighted, weighted if backward is forward else backward.scaled(root, root)

    def apply(self, g: Tensor) -> Tensor:
        forward, backward = self._triangles
        return self.scale * backward.solve_lower(forward.solve_lower(self.scale * g), adjoint=True)

    def on(self, form: Form) -> Preconditioner:
        return SSOR(form, self.weights, self.weighted)

    @cached_property
    def _arrays(self) -> Any:
        from nfnet.solver.preconditioners.compiled_ssor import SSORArrays

        return SSORArrays(self.form, self.scale, self.weights, lambda: self._triangles[0])

    def compiled(self, metric: Tensor) -> Stepper | None:
        if not has_kernels(self.form):
            return None
        from nfnet.solver.preconditioners.compiled_ssor import SSORStepper

        return SSORStepper(self._arrays, metric)
