"""`Trust`: what the user knows of the equations; and the same as blocks, for the rounds."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nfnet.arguments.layout import Arguments
from nfnet.errors import InputError
from nfnet.fitting.robust.start import TINY, median
from nfnet.fuzzy import NeuroFuzzyNetwork
from nfnet.operators.convert import as_tensor
from nfnet.torch_support.modes import has_double


@dataclass(frozen=True, eq=False)
class Trust:
    """For `robust=`, with what you know of the equations.

    Args:
        network: the trust rules. None takes the shipped ones.
        trusted: a bool for each equation, ``(..., m)``. Those marked keep a trust of 1.
        groups: a label for each equation, ``(..., m)``. Those with the same label get the same trust.
        noise: the standard deviation of a good equation of weight 1: a number, or one for each batch member.
            With it, most of the equations may be bad.
    """

    network: NeuroFuzzyNetwork | None = None
    trusted: Any = None
    groups: Any = None
    noise: Any = None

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
            _labels(self.groups)
        if self.noise is not None:
            noise = as_tensor("noise", self.noise)
            if (
                noise.is_complex()
                or noise.dtype == torch.bool
                or not ((noise > 0) & (noise < math.inf)).all()
            ):
                raise InputError(f"noise must be a standard deviation above 0, or None, got {self.noise!r}")


def _labels(groups: Any) -> Tensor:
    """Counted from 0."""
    try:
        array = groups.detach().cpu().numpy() if isinstance(groups, Tensor) else np.asarray(groups)
        if (array != array).any():
            raise ValueError("one is NaN")
        return torch.from_numpy(np.unique(array, return_inverse=True)[1].reshape(array.shape))
    except (TypeError, ValueError) as error:
        raise InputError(f"groups must have a whole number or a name for each equation ({error})") from None


@dataclass(frozen=True)
class Knowledge:
    """Blocks ``(members, m, 1)``, and ``(members, 1, 1)`` for the noise. Labels lie below m."""

    trusted: Tensor | None = None
    groups: Tensor | None = None
    noise: Tensor | None = None

    def member(self, index: int) -> "Knowledge":
        return Knowledge(*(None if each is None else each[index : index + 1] for each in vars(self).values()))

    def summed(self, values: Tensor) -> Tensor:
        """Over each equation's group."""
        if self.groups is None:
            return values
        groups = self.groups.expand_as(values)
        return torch.zeros_like(values).scatter_add(1, groups, values).gather(1, groups)

    def averaged(self, values: Tensor, active: Tensor) -> Tensor:
        if self.groups is None:
            return values
        return self.summed(values * active) / self.summed(active.to(values.dtype)).clamp_min(1)

    def pooled(self, size: Tensor, active: Tensor) -> Tensor:
        """The size, in standard deviations, that is as rare in one equation as these are in their group."""
        if self.groups is None:
            return size
        count, total, usual = self._squares(size, active)
        return (torch.maximum(total - usual, total / (count + usual)) + TINY).sqrt()

    def believable(self, noise: Tensor, size: Tensor, active: Tensor) -> Tensor:
        """The estimate, or the least that leaves half of the groups within two standard deviations.

        A large group shows a small error in the noise, for which all would be cut.
        """
        if self.groups is None:
            return noise
        _, total, usual = self._squares(size / torch.maximum(noise, 1e-100 * size), active)
        return noise * median(total / (usual + 4), active).clamp_min(1).sqrt()

    def _squares(self, size: Tensor, active: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Their count and sum in each group, and by how much χ²'s upper percentiles exceed one square's."""
        count = self.summed(active.to(size.dtype)).clamp_min(1)
        return count, self.summed(size.square() * active), count - 1 + 3.5 * (count.sqrt() - 1)

    def kept(self, trust: Tensor) -> Tensor:
        return trust if self.trusted is None else torch.where(self.trusted, 1.0, trust)


def knowledge_of(given: Trust, arguments: Arguments) -> Knowledge:
    """With b's columns as members. A regularizer's rows are trusted."""
    layout, penalties, (members, rows, k) = arguments.layout, arguments.penalties, arguments.b.shape
    m, device = rows - penalties, arguments.b.device if has_double(arguments.b.device) else "cpu"

    def block(name: str, value: Tensor, size: int, meaning: str) -> Tensor:
        if (
            layout.shapes is not None
            and size == m
            and value.shape[-len(layout.shapes[0]) :] == layout.shapes[0]
        ):
            value = value.flatten(-len(layout.shapes[0]))
        try:
            if value.shape[-1:] != (size,):
                raise RuntimeError
            whole = value.cpu().expand(*layout.batch, size)
        except RuntimeError:
            raise InputError(
                f"{name} must have {meaning}, got shape {tuple(value.shape[: None if size == m else -1])}"
            ) from None
        folded = layout.fold(whole if layout.vector else whole[..., None], size)
        return folded.mT.reshape(members * k, size, 1).to(device)

    each, known = f"shape (..., {m}), one for each equation, with b's batch", Knowledge()
    if given.trusted is not None or penalties:
        mask = (
            torch.zeros(m, dtype=torch.bool) if given.trusted is None else as_tensor("trusted", given.trusted)
        )
        known = replace(
            known,
            trusted=torch.nn.functional.pad(
                block("trusted", mask, m, each), (0, 0, 0, penalties), value=True
            ),
        )
    if given.groups is not None:
        labels = block("groups", _labels(given.groups), m, each)
        ordered, order = labels.sort(1)
        labels = labels.scatter(1, order, (ordered.diff(dim=1, prepend=ordered[:, :1]) != 0).cumsum(1))
        own = torch.arange(m, rows, device=device)[:, None].expand(len(labels), -1, -1)
        known = replace(known, groups=torch.cat([labels, own], 1))
        if known.trusted is not None:
            known = replace(known, trusted=known.summed(known.trusted.long()) > 0)
    if given.noise is not None:
        noise = as_tensor("noise", given.noise).detach().cpu().double()[..., None]
        meaning = (
            "one value, or one for each batch member (for one for each equation, give weights of 1 / noise²)"
        )
        known = replace(known, noise=block("noise", noise, 1, meaning))
    return known
