"""What the network reads about each unknown, and the step weight that it returns.

Features come from N scaled to a unit diagonal, with L its strict lower triangle, so the units of A do not
matter. They are products with L alone: differentiable, and the same for dense and sparse matrices.
docs/learning.md lists them. Saved rules depend on their formulas, and so on the constants in those.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from nfnet.errors import InputError
from nfnet.fuzzy import NeuroFuzzyNetwork
from nfnet.fuzzy.conventions import WEIGHT_TERMS
from nfnet.operators.base import Stored, squared
from nfnet.solver.algebra.forms import Form
from nfnet.torch_support.lazy import cached_property

FEATURES = tuple(WEIGHT_TERMS)
#: This bound on |log v| keeps the preconditioner finite and definite, whatever the rules say.
_LARGEST_LOG_WEIGHT = 6.0
#: The pivots of an incomplete factor are approximated by this many parallel rounds.
_PIVOT_ROUNDS = 6
#: They are held within these bounds, since an incomplete factor may break down.
_LEAST_PIVOT = 0.1
_LARGEST_PIVOT = 2.0
#: The relaxed factor moves this share of the fill that it drops onto the diagonal.
_RELAXATION = 0.95
#: This keeps the logarithm finite for a row that sums to zero.
_LEAST_ROW_SUM = 1e-4


class _Sums(NamedTuple):
    """The triangles' products with the vector of constant unknowns, which the scaling has turned into s."""

    lower: Tensor  # L s
    upper: Tensor  # Lᴴ s


class _Features:
    """Each public method returns the feature of its name, as ``(members, n, 1)``. s is the form's `scale`."""

    def __init__(self, form: Form) -> None:
        self.form = form
        self.lower = form.triangle.lower
        self.ones = torch.ones_like(form.scale)

    @cached_property
    def _sizes(self) -> Stored:
        return self.lower.with_values(self.lower.values.abs())

    @cached_property
    def _squares(self) -> Stored:
        return self.lower.with_values(squared(self.lower.values))

    @cached_property
    def _sums(self) -> _Sums:
        constant = self.form.scale.to(self.lower.dtype)
        return _Sums(lower=self.lower.matvec(constant), upper=self.lower.rmatvec(constant))

    def lower_size(self) -> Tensor:
        """Return Σ_j |L_ij|."""
        return self._sizes.matvec(self.ones)

    def upper_size(self) -> Tensor:
        """Return Σ_j |L_ji|."""
        return self._sizes.rmatvec(self.ones)

    def positive_size(self) -> Tensor:
        """Return the sum of the row's positive entries off the diagonal, which is 0 in an M-matrix."""
        positive = self.lower.with_values((self._sizes.values + self.lower.values.real) / 2)
        return positive.matvec(self.ones) + positive.rmatvec(self.ones)

    def lower_sum(self) -> Tensor:
        """Return (L s)_i / s_i."""
        return self._sums.lower.real / self.form.scale

    def upper_sum(self) -> Tensor:
        """Return (Lᴴ s)_i / s_i."""
        return self._sums.upper.real / self.form.scale

    def lower_energy(self) -> Tensor:
        """Return Σ_j |L_ij|²."""
        return self._squares.matvec(self.ones)

    def fill(self) -> Tensor:
        """Return (L Lᴴ s)_i / s_i. The sweep's M differs from N by L Lᴴ."""
        return self.lower.matvec(self._sums.upper).real / self.form.scale

    def row_sum(self) -> Tensor:
        """Return a quarter of the logarithm of |Σ_j N_ij| / N_ii."""
        total = 1 + self.lower_sum() + self.upper_sum()
        return (total.abs() + _LEAST_ROW_SUM).log() / 4

    def pivot(self) -> Tensor:
        """Return the log of the pivot of a diagonal incomplete factor, with which M has N's diagonal."""
        return self._log_pivot(self._squares)

    def relaxed_pivot(self) -> Tensor:
        """Return the same for a relaxed modified incomplete factor, with which M nearly has N's row sums."""
        sums = self.lower.scaled(1 / self.form.scale, self._sums.upper).values.real
        return self._log_pivot(self.lower.with_values(self._squares.values.lerp(sums, _RELAXATION)))

    def imbalance(self) -> Tensor:
        """Return Σ |lower_size - upper_size| / Σ (lower_size + upper_size), one value for all unknowns.

        It is small for a mesh that is numbered from one side to the other, where weights above 1 help.
        """
        lower = self.lower_size()
        upper = self.upper_size()
        total = (lower + upper).sum(-2, keepdim=True).clamp_min(1e-12)  # A diagonal N would give 0 / 0.
        return self.ones * (lower - upper).abs().sum(-2, keepdim=True) / total

    def _log_pivot(self, losses: Stored) -> Tensor:
        """Return log d for d = 1 - losses (1 / d), by rounds that need no sequential sweep."""
        pivot = self.ones
        for _ in range(_PIVOT_ROUNDS):
            pivot = (1 - losses.matvec(1 / pivot)).clamp(_LEAST_PIVOT, _LARGEST_PIVOT)
        return pivot.log()


def _magnitude(form: Form) -> Tensor:
    """Return log s less its mean. This is the only feature that needs no entry off the diagonal."""
    logarithm = form.scale.log()
    return logarithm - logarithm.mean(-2, keepdim=True)


def features(form: Form, names: Sequence[str] = FEATURES) -> Tensor:
    """Return asinh of the named features, as ``(members, n, len(names))``.

    For a matrix-free operator all but `magnitude` are 0.
    """
    of_entries = _Features(form) if isinstance(form.matrix, Stored) else None
    columns = []
    for name in names:
        if name == "magnitude":
            columns.append(_magnitude(form))
        elif of_entries is None:
            columns.append(0 * form.scale)
        else:
            columns.append(getattr(of_entries, name)())
    return torch.cat(columns, -1).asinh()


def feature_names(network: NeuroFuzzyNetwork) -> tuple[str, ...]:
    """Return the features that step rules read: those that their inputs name, or else the first few.

    Raise an error if the network holds some other kind of rules.
    """
    count = len(network.inputs)
    if network.output.casefold() == "gain":
        raise InputError('network holds multilevel rules: use preconditioner="multilevel" or "auto" with it')
    # The weight is exp(score). Rules that name their output must say what they mean.
    if network.link != "exp" and network.output != "output":
        raise InputError(
            f"network gives {network.output!r} through link={network.link!r}, but step weights need "
            'link="exp" (trust rules go in robust=)'
        )
    is_unnamed = network.inputs == tuple(f"x{j + 1}" for j in range(count))
    if is_unnamed and count <= len(FEATURES):
        return FEATURES[:count]
    if not set(network.inputs) <= set(FEATURES):
        raise InputError(
            f"network reads {', '.join(network.inputs)}, but step weights can depend only on "
            f"{', '.join(FEATURES)} (trust rules go in robust=)"
        )
    return network.inputs


def require_device(network: NeuroFuzzyNetwork, form: Form) -> None:
    """Raise an error unless the rules are on the same device as the matrix."""
    if network.c.device != form.matrix.device:
        raise InputError(
            f"network is on {network.c.device} but A is on {form.matrix.device}: move one with .to()"
        )


def step_weights(form: Form, network: NeuroFuzzyNetwork | None) -> Tensor:
    """Return a weight v > 0 for each unknown, as ``(members, n, 1)``. Without a network all are 1."""
    if network is None:
        return torch.ones_like(form.scale)
    require_device(network, form)
    return weights_for(features(form, feature_names(network)), network)


def weights_for(inputs: Tensor, network: NeuroFuzzyNetwork) -> Tensor:
    """Return the step weights exp(score) for features that are already at hand."""
    score = network.score(inputs).nan_to_num()
    return score.clamp(-_LARGEST_LOG_WEIGHT, _LARGEST_LOG_WEIGHT).exp().unsqueeze(-1)
