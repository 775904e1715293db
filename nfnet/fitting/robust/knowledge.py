"""What the user knows of the equations: as the public `Trust`, and as blocks for the solve."""

import math
from dataclasses import dataclass

import numpy as np
import numpy.typing as npt
import torch
from torch import Tensor

from nfnet.arguments.layout import Arguments
from nfnet.errors import InputError
from nfnet.fitting.robust.scale import TINY, median, standardized
from nfnet.fuzzy import NeuroFuzzyNetwork
from nfnet.operators.convert import as_tensor
from nfnet.torch_support.modes import has_double

#: A tensor, an array, or anything that NumPy makes one of.
ArrayLike = Tensor | npt.ArrayLike


@dataclass(frozen=True, eq=False)
class Trust:
    """What you know of the equations, to be passed as `robust=`.

    Args:
        network: the trust rules. None takes the shipped ones.
        trusted: a bool for each equation, ``(..., m)``. Those marked keep a trust of 1.
        groups: a label for each equation, ``(..., m)``. Those with the same label get the same trust.
        noise: the standard deviation of a good equation of weight 1: a number, or one for each batch member.
            With it, most of the equations may be bad.
    """

    network: NeuroFuzzyNetwork | None = None
    trusted: ArrayLike | None = None
    groups: ArrayLike | None = None
    noise: ArrayLike | None = None

    def __post_init__(self) -> None:
        if not (self.network is None or isinstance(self.network, NeuroFuzzyNetwork)):
            raise InputError(
                f"Trust's network must be a NeuroFuzzyNetwork or None, got {type(self.network).__name__}: "
                "give the rest by name, as in Trust(trusted=mask)"
            )
        if self.trusted is not None and as_tensor("trusted", self.trusted).dtype != torch.bool:
            raise InputError(
                "trusted must be a mask with a bool for each equation, and not indices or numbers"
            )
        if self.groups is not None:
            _as_labels(self.groups)
        if self.noise is not None and not _is_standard_deviation(as_tensor("noise", self.noise)):
            raise InputError(f"noise must be a standard deviation above 0, or None, got {self.noise!r}")


def _is_standard_deviation(noise: Tensor) -> bool:
    if noise.is_complex() or noise.dtype == torch.bool:
        return False
    return bool(((noise > 0) & (noise < math.inf)).all())


def _as_labels(groups: ArrayLike) -> Tensor:
    """Replace the user's numbers or names by labels that count from 0."""
    try:
        array = groups.detach().cpu().numpy() if isinstance(groups, Tensor) else np.asarray(groups)
        if (array != array).any():
            raise ValueError("one is NaN")
        labels = np.unique(array, return_inverse=True)[1]
        return torch.from_numpy(labels.reshape(array.shape))
    except (TypeError, ValueError) as error:
        raise InputError(f"groups must have a whole number or a name for each equation ({error})") from None


@dataclass(frozen=True)
class Knowledge:
    """A `Trust` as blocks. Without `groups`, each equation is a group of its own."""

    #: A mask, as ``(members, m, 1)``.
    trusted: Tensor | None = None
    #: Labels below m, as ``(members, m, 1)``.
    groups: Tensor | None = None
    #: A standard deviation, as ``(members, 1, 1)``.
    noise: Tensor | None = None

    def member(self, index: int) -> "Knowledge":
        def own(block: Tensor | None) -> Tensor | None:
            return None if block is None else block[index : index + 1]

        return Knowledge(trusted=own(self.trusted), groups=own(self.groups), noise=own(self.noise))

    def with_trusted(self, trust: Tensor) -> Tensor:
        """Set the trust to 1 for the equations that the user has marked."""
        return trust if self.trusted is None else torch.where(self.trusted, 1.0, trust)

    def judged(self, active: Tensor) -> Tensor:
        """Mark the active equations whose trust the user has left open."""
        return active if self.trusted is None else active & ~self.trusted

    def group_sum(self, values: Tensor) -> Tensor:
        """Give each equation the sum over its group."""
        if self.groups is None:
            return values
        groups = self.groups.expand_as(values)
        return torch.zeros_like(values).scatter_add(1, groups, values).gather(1, groups)

    def group_mean(self, values: Tensor, active: Tensor) -> Tensor:
        """Give each equation the mean over the active equations of its group."""
        if self.groups is None:
            return values
        return self.group_sum(values * active) / self._group_sizes(active, values.dtype)

    def pooled(self, size: Tensor, active: Tensor) -> Tensor:
        """Give each equation the residual that is as rare in one equation as its group's are together.

        Residuals are sizes in standard deviations.
        """
        if self.groups is None:
            return size
        count = self._group_sizes(active, size.dtype)
        squares = self.group_sum(size.square() * active)
        excess = _chi_square_excess(count)
        # The difference holds in the upper tail. Below it, the quotient keeps the result positive.
        return (torch.maximum(squares - excess, squares / (count + excess)) + TINY).sqrt()

    def widened_for_groups(self, noise: Tensor, size: Tensor, active: Tensor) -> Tensor:
        """Raise an estimate of the noise until half of the groups lie within two standard deviations.

        A large group shows even a small error in the estimate, for which all groups would be distrusted.
        """
        if self.groups is None:
            return noise
        z = standardized(size, noise)
        squares = self.group_sum(z.square() * active)
        limit = _chi_square_excess(self._group_sizes(active, size.dtype)) + 2**2
        return noise * median(squares / limit, active).clamp_min(1).sqrt()

    def _group_sizes(self, active: Tensor, dtype: torch.dtype) -> Tensor:
        return self.group_sum(active.to(dtype)).clamp_min(1)


def _chi_square_excess(count: Tensor) -> Tensor:
    """Approximate by how much the upper quantiles of χ² with `count` degrees exceed those with one."""
    return count - 1 + 3.5 * (count.sqrt() - 1)


def knowledge_of(given: Trust, arguments: Arguments) -> Knowledge:
    """Lay out what is known with each column of b as a member. A regularizer's rows are trusted."""
    trusted = _trusted_block(given, arguments)
    groups = _group_block(given, arguments)
    if trusted is not None and groups is not None:
        trusted = Knowledge(groups=groups).group_sum(trusted.long()) > 0
    return Knowledge(trusted=trusted, groups=groups, noise=_noise_block(given, arguments))


def _trusted_block(given: Trust, arguments: Arguments) -> Tensor | None:
    if given.trusted is not None:
        mask = as_tensor("trusted", given.trusted)
    elif arguments.penalties:
        mask = torch.zeros(_own_rows(arguments), dtype=torch.bool)
    else:
        return None
    block = _for_each_equation("trusted", mask, arguments)
    return torch.nn.functional.pad(block, (0, 0, 0, arguments.penalties), value=True)


def _group_block(given: Trust, arguments: Arguments) -> Tensor | None:
    if given.groups is None:
        return None
    labels = _for_each_equation("groups", _as_labels(given.groups), arguments)
    # The labels count through the whole batch, so each member's are renumbered to lie below m.
    ordered, order = labels.sort(1)
    starts_group = ordered.diff(dim=1, prepend=ordered[:, :1]) != 0
    labels = labels.scatter(1, order, starts_group.cumsum(1))
    penalty_labels = torch.arange(_own_rows(arguments), arguments.b.shape[1], device=labels.device)
    return torch.cat([labels, penalty_labels[:, None].expand(len(labels), -1, -1)], 1)


def _noise_block(given: Trust, arguments: Arguments) -> Tensor | None:
    if given.noise is None:
        return None
    noise = as_tensor("noise", given.noise).detach().cpu().double()
    block = _as_block(noise[..., None], 1, arguments)
    if block is None:
        raise InputError(
            "noise must have one value, or one for each batch member (for one for each equation, give "
            f"weights of 1 / noise²), got shape {tuple(noise.shape)}"
        )
    return block


def _own_rows(arguments: Arguments) -> int:
    """Count the equations without a regularizer's."""
    return arguments.b.shape[1] - arguments.penalties


def _for_each_equation(name: str, values: Tensor, arguments: Arguments) -> Tensor:
    """Turn values of shape ``(..., m)`` into a block. For an Operator on images, they may be an image."""
    m = _own_rows(arguments)
    if arguments.layout.shapes is not None:
        image = arguments.layout.shapes[0]
        if values.shape[-len(image) :] == image:
            values = values.flatten(-len(image))
    block = _as_block(values, m, arguments)
    if block is None:
        raise InputError(
            f"{name} must have shape (..., {m}), one for each equation, with b's batch, "
            f"got shape {tuple(values.shape)}"
        )
    return block


def _as_block(values: Tensor, size: int, arguments: Arguments) -> Tensor | None:
    """Turn ``(..., size)`` into ``(members · k, size, 1)``. Return None if the shape does not fit b's."""
    layout = arguments.layout
    if values.shape[-1:] != (size,):
        return None
    try:
        whole = values.cpu().expand(*layout.batch, size)
    except RuntimeError:
        return None
    folded = layout.fold(whole if layout.vector else whole[..., None], size)
    members, _, k = arguments.b.shape
    device = arguments.b.device if has_double(arguments.b.device) else "cpu"
    return folded.mT.reshape(members * k, size, 1).to(device)
