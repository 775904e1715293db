"""What statistics need of N⁺, for N = AᴴA + λ² at the scale that the solver has given A."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor


class Inverse(ABC):
    """Parts of N⁺, which is the covariance of x for noise of unit variance."""

    #: The rank of A, as ``(members, 1, 1)``.
    rank: Tensor
    #: The unknowns that no vector of A's null space moves, as ``(members, n, 1)``.
    determined: Tensor
    #: The diagonal of N⁺. Only its entries for determined unknowns mean anything.
    diagonal: Tensor
    #: Whether singular values lie too near the cut for the rank to be more than an estimate.
    unclear: bool

    @abstractmethod
    def leverages(self) -> Tensor:
        """Return the diagonal of the hat matrix A N⁺ Aᴴ, as ``(members, m, 1)``."""

    @abstractmethod
    def entries(self, indices: Tensor) -> Tensor:
        """Return these rows and columns of N⁺, as ``(members, len(indices), len(indices))``."""


class ByMembers(Inverse):
    """The inverses of a batch whose members were factored one by one."""

    def __init__(self, members: list[Inverse]) -> None:
        self.members = members
        self.rank = torch.cat([member.rank for member in members])
        self.determined = torch.cat([member.determined for member in members])
        self.diagonal = torch.cat([member.diagonal for member in members])
        self.unclear = any(member.unclear for member in members)

    def leverages(self) -> Tensor:
        return torch.cat([member.leverages() for member in self.members])

    def entries(self, indices: Tensor) -> Tensor:
        return torch.cat([member.entries(indices) for member in self.members])
