"""What a preconditioner is. It knows nothing of stopping or of rank."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

from torch import Tensor

from nfnet.fuzzy import NeuroFuzzyNetwork
from nfnet.kernels.switch import jit_is_on
from nfnet.operators.sparse import Sparse
from nfnet.solver.algebra.forms import Form
from nfnet.solver.interfaces.factor import Factor
from nfnet.solver.interfaces.stepper import Stepper

#: What takes the place of the shipped rules, where a user gives none: other rules, or "neutral" for none.
Default = NeuroFuzzyNetwork | str | None


class Preconditioner(ABC):
    """A positive definite M that resembles N."""

    #: Its value of `preconditioner=`.
    name: str
    #: The nanoseconds that a step takes for each of a sparse matrix's entries; see `selection.costs`.
    cost = 1.2
    #: Whether it needs a stored matrix.
    needs_entries = False
    #: Whether rules have weighted it.
    weighted = False
    #: M⁻¹ maps N's range into itself, so that an iteration from zero finds the solution of least norm.
    keeps_range = False
    #: The one that M is, if any.
    factor: Factor | None = None
    #: The steps in which it halves the error if it works at all, where that does not depend on N's size.
    patience: int | None = None

    @classmethod
    def build(cls, form: Form, rules: NeuroFuzzyNetwork | None, default: Default = None) -> "Preconditioner":
        """Set up with the user's `rules`, if there are any."""
        raise NotImplementedError

    @abstractmethod
    def apply(self, g: Tensor) -> Tensor:
        """M⁻¹ g."""

    def compiled(self, metric: Tensor) -> Stepper | None:
        """A faster twin of `polak_ribiere.TorchStepper` with this M, if there is one for the form."""
        return None

    def took(self, steps: int) -> None:  # noqa: B027
        """Hear how many steps a solve from zero has taken."""

    def on(self, form: Form) -> "Preconditioner":
        """For the same matrix without its damping."""
        return self

    def in_range(self, form: Form) -> "Preconditioner":
        """The best stand-in that keeps the range."""
        return Identity(form)


class Identity(Preconditioner):
    name = "none"
    keeps_range = True
    #: M⁻¹'s diagonal, or None for ones.
    inverse: Tensor | None = None

    def __init__(self, form: Form) -> None:
        self.form = form

    @classmethod
    def build(cls, form: Form, rules: NeuroFuzzyNetwork | None, default: Default = None) -> Preconditioner:
        return cls(form)

    def apply(self, g: Tensor) -> Tensor:
        return g

    def on(self, form: Form) -> Preconditioner:
        return Identity(form)

    @cached_property
    def _packed(self) -> Any:
        from nfnet.solver.preconditioners.compiled_jacobi import PackedRows

        assert isinstance(self.form.matrix, Sparse)
        return PackedRows(self.form.matrix, self.form.hermitian)

    def compiled(self, metric: Tensor) -> Stepper | None:
        if not has_kernels(self.form):
            return None
        from nfnet.solver.preconditioners.compiled_jacobi import JacobiStepper

        return JacobiStepper(self.form, self._packed, self.inverse, metric)


def has_kernels(form: Form) -> bool:
    return isinstance(form.matrix, Sparse) and form.matrix.in_numpy and jit_is_on()
