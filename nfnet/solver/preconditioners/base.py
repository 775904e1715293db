"""What a preconditioner is, and the one that does nothing. Neither knows of stopping or of rank."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import TYPE_CHECKING

from torch import Tensor

from nfnet.fuzzy import NeuroFuzzyNetwork
from nfnet.kernels.switch import jit_is_on
from nfnet.operators.sparse import Sparse
from nfnet.solver.algebra.forms import Form
from nfnet.solver.interfaces.factor import Factor
from nfnet.solver.interfaces.stepper import Stepper

if TYPE_CHECKING:
    from nfnet.solver.preconditioners.compiled_jacobi import PackedRows

#: The rules to use where a user gives none: None for the shipped ones, other rules, or "neutral" for none.
Default = NeuroFuzzyNetwork | str | None


class Preconditioner(ABC):
    """A positive definite M that resembles a form's N, and is cheap to invert.

    A subclass needs a `name` and `apply`, and `build` if a user may ask for it by that name.
    """

    #: The value of `preconditioner=` that stands for it.
    name: str
    #: The nanoseconds that a step takes for each entry of a sparse matrix. `selection.costs` reads this to
    #: decide when a factor would be cheaper.
    cost = 1.2
    #: Whether it needs the entries of A, and so cannot serve an `Operator`.
    needs_entries = False
    #: Whether rules have weighted it.
    weighted = False
    #: Whether M⁻¹ maps N's range into itself, so that steps from zero find the solution of least norm.
    keeps_range = False
    #: The factor whose solve is M⁻¹, if there is one.
    factor: Factor | None = None
    #: The steps within which it halves the error if it works at all, or None if that depends on N's size.
    patience: int | None = None

    @classmethod
    def build(cls, form: Form, rules: NeuroFuzzyNetwork | None, default: Default = None) -> "Preconditioner":
        """Set it up for a form, with the user's `rules` or else as `default` says."""
        raise NotImplementedError

    @abstractmethod
    def apply(self, g: Tensor) -> Tensor:
        """Return M⁻¹ g, for a g of shape ``(members, n, k)``."""

    def compiled(self, metric: Tensor) -> Stepper | None:
        """Return a faster form of `krylov.torch_stepper.TorchStepper` with this M, if the form allows one.

        The stepper measures a descent g by Σ metric |g|².
        """
        return None

    def took(self, steps: int) -> None:  # noqa: B027
        """Take note of how many steps a solve from zero has needed."""

    def on(self, form: Form) -> "Preconditioner":
        """Return the same M for another form, which has the same matrix and no damping."""
        return self

    def in_range(self, form: Form) -> "Preconditioner":
        """Return the best preconditioner to take this one's place that `keeps_range`."""
        return Identity(form)


class Identity(Preconditioner):
    """M = I, which makes the iteration plain conjugate gradients."""

    name = "none"
    keeps_range = True
    #: The diagonal of M⁻¹, or None for ones.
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
    def _packed(self) -> "PackedRows":
        from nfnet.solver.preconditioners.compiled_jacobi import PackedRows

        assert isinstance(self.form.matrix, Sparse)
        return PackedRows(self.form.matrix, self.form.hermitian)

    def compiled(self, metric: Tensor) -> Stepper | None:
        if not has_kernels(self.form):
            return None
        from nfnet.solver.preconditioners.compiled_jacobi import JacobiStepper

        return JacobiStepper(self.form, self._packed, self.inverse, metric)


def has_kernels(form: Form) -> bool:
    """Return whether compiled steps can serve the form. They need one sparse matrix on the CPU."""
    return isinstance(form.matrix, Sparse) and form.matrix.in_numpy and jit_is_on()
