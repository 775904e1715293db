"""What the network reads about each unknown, and the step weight that it returns.

Features come from N scaled to a unit diagonal, with L its strict lower triangle, so the units of A do not
matter. They are products with L alone: differentiable, and the same for dense and sparse matrices.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from nfnet.errors import InputError
from nfnet.fuzzy import NeuroFuzzyNetwork
from nfnet.fuzzy.conventions import WEIGHT_TERMS
from nfnet.operators.base import Stored, squared
from nfnet.solver.algebra.forms import Form
from nfnet.torch_support.lazy import cached_property

FEATURES = tuple(WEIGHT_TERMS)
_LARGEST_LOG_WEIGHT = 6.0  # keeps the preconditioner finite whatever the rules say
_PIVOT_ROUNDS, _RELAXATION, _LEAST_PIVOT, _LARGEST_PIVOT = 6, 0.95, 0.1, 2.0


class _Features:
    """One method for each feature, giving ``(members, n, 1)``."""

    def __init__(self, form: Form) -> None:
        self.form = form
        self.lower = form.triangle[0]
        self.ones = torch.ones_like(form.scale)

    @cached_property
    def _sizes(self) -> Stored:
        return self.lower.with_values(self.lower.values.abs())

    @cached_property
    def _squares(self) -> Stored:
        return self.lower.with_values(squared(self.lower.values))

    @cached_property
    def _sums(self) -> tuple[Tensor, Tensor]:
        """L and Lᴴ applied to the unknowns' constant vector, which scaling has turned into `scale`."""
        constant = self.form.scale.to(self.lower.dtype)
        return self.lower.matvec(constant), self.lower.rmatvec(constant)

    def lower_size(self) -> Tensor:
        return self._sizes.matvec(self.ones)

    def upper_size(self) -> Tensor:
        return self._sizes.rmatvec(self.ones)

    def positive_size(self) -> Tensor:
        """The couplings on both sides that are not negative: 0 in an M-matrix."""
        positive = self.lower.with_values((self._sizes.values + self.lower.values.real) / 2)
        return positive.matvec(self.ones) + positive.rmatvec(self.ones)

    def lower_sum(self) -> Tensor:
        return self._sums[0].real / self.form.scale

    def upper_sum(self) -> Tensor:
        return self._sums[1].real / self.form.scale

    def lower_energy(self) -> Tensor:
        return self._squares.matvec(self.ones)

    def fill(self) -> Tensor:
        """L Lᴴ on the constant vector: what the sweep's M has that N has not."""
        return self.lower.matvec(self._sums[1]).real / self.form.scale

    def row_sum(self) -> Tensor:
        return ((1 + self.lower_sum() + self.upper_sum()).abs() + 1e-4).log() / 4

    def pivot(self) -> Tensor:
        """The pivot with which the sweep's M has N's diagonal: that of a diagonal incomplete factor."""
        return self._log_pivot(self._squares)

    def relaxed_pivot(self) -> Tensor:
        """The pivot with which M nearly has N's row sums: that of a relaxed modified incomplete factor."""
        scale = self.form.scale
        sums = self.lower.scaled(1 / scale, self._sums[1]).values.real
        return self._log_pivot(self.lower.with_values(self._squares.values.lerp(sums, _RELAXATION)))

    def imbalance(self) -> Tensor:
        """One value for the whole matrix. It is small for a mesh that is numbered from one side to the other,
        which is where weights above 1 are known to help."""
        lower, upper = self.lower_size(), self.upper_size()
        total = (lower + upper).sum(-2, keepdim=True).clamp_min(1e-12)
        return self.ones * (lower - upper).abs().sum(-2, keepdim=True) / total

    def _log_pivot(self, losses: Stored) -> Tensor:
        """log d for d = 1 - losses (1 / d), by rounds that need no sequential sweep."""
        pivot = self.ones
        for _ in range(_PIVOT_ROUNDS):
            pivot = (1 - losses.matvec(1 / pivot)).clamp(_LEAST_PIVOT, _LARGEST_PIVOT)
        return pivot.log()


def _magnitude(form: Form) -> Tensor:
    """N's diagonal against its geometric mean: the one feature that a matrix-free operator has too."""
    logarithm = form.scale.log()
    return logarithm - logarithm.mean(-2, keepdim=True)


def features(form: Form, names: Sequence[str] = FEATURES) -> Tensor:
    """The named features, as ``(members, n, len(names))``. Those that need entries are 0 without them."""
    source = _Features(form) if isinstance(form.matrix, Stored) else None
    columns = [
        _magnitude(form) if name == "magnitude" else getattr(source, name)() if source else 0 * form.scale
        for name in names
    ]
    return torch.cat(columns, -1).asinh()


def feature_names(network: NeuroFuzzyNetwork) -> tuple[str, ...]:
    """The features that a network reads: those that its inputs name, or the first few if they are unnamed."""
    count = len(network.inputs)
    if network.output.casefold() == "gain":
        raise InputError('network holds multilevel rules: use preconditioner="multilevel" or "auto" with it')
    # The weight is exp(score). Rules that name their output must say what they mean.
    if network.link != "exp" and network.output != "output":
        raise InputError(
            f"network gives {network.output!r} through link={network.link!r}, but step weights need "
            'link="exp" (trust rules go in robust=)'
        )
    if count <= len(FEATURES) and network.inputs == tuple(f"x{j + 1}" for j in range(count)):
        return FEATURES[:count]
    if not set(network.inputs) <= set(FEATURES):
        raise InputError(
            f"network reads {', '.join(network.inputs)}, but step weights can depend only on "
            f"{', '.join(FEATURES)} (trust rules go in robust=)"
        )
    return network.inputs


def require_device(network: NeuroFuzzyNetwork, form: Form) -> None:
    if network.c.device != form.matrix.device:
        raise InputError(
            f"network is on {network.c.device} but A is on {form.matrix.device}: move one with .to()"
        )


def step_weights(form: Form, network: NeuroFuzzyNetwork | None) -> Tensor:
    """v > 0 for each unknown, as ``(members, n, 1)``; all 1 without a network."""
    if network is None:
        return torch.ones_like(form.scale)
    require_device(network, form)
    return weights_for(features(form, feature_names(network)), network)


def weights_for(inputs: Tensor, network: NeuroFuzzyNetwork) -> Tensor:
    """The step weights for features that are already at hand."""
    score = network.score(inputs).nan_to_num()
    return score.clamp(-_LARGEST_LOG_WEIGHT, _LARGEST_LOG_WEIGHT).exp().unsqueeze(-1)
