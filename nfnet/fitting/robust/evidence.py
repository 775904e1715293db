"""What the other equations say about each one, under given trust. Blocks are ``(members, m, 1)``.

Each kind of A has its own `Evidence`, from which the rounds compute the features that the rules read.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from nfnet.arguments.layout import Arguments
from nfnet.fitting.robust.scale import EPS, median, rounding_level
from nfnet.fitting.robust.second_start import better_start
from nfnet.fitting.robust.start import Start
from nfnet.fitting.robust.weighted import inverse_gram, row_products, whitening
from nfnet.torch_support.modes import has_double, transformed

#: A row has at most this relative leverage in the rounds' fits. More would drown the other rows in rounding.
_MOST_LEVERAGE = 1e3
#: From this many entries on, a block's intermediate results are not kept for the backward pass.
_CHECKPOINT_FROM = 2**15
#: An equation that alone fixes an unknown has a redundancy 1 - h of zero, which is raised to this to divide.
_LEAST_REDUNDANCY = 1e-10

#: A function that finds a start from A, b, the mask of active equations and the data's eps.
StartFinder = Callable[[Tensor, Tensor, Tensor, float], Start]


class Evidence(ABC):
    """The interface between one kind of A and the rounds."""

    #: The equations that take part. These are all but those with a weight of zero, and 0 = 0.
    active: Tensor
    #: The rank of A, as ``(members, 1, 1)``.
    rank: Tensor
    #: The trust that the first round fits with.
    start: Tensor
    #: The residual that rounding explains.
    floor: Tensor
    #: Each row's distance from the rows of the start, over the median distance.
    leverage: Tensor
    #: The right-hand side, with the user's weights applied.
    b: Tensor
    #: How many times to fit and judge. The shipped rules were trained with five rounds.
    rounds = 5
    #: A lower bound on the rounds' estimate of the noise.
    least_noise: Tensor | float = 0.0

    @abstractmethod
    def residuals(self, trust: Tensor) -> Tensor:
        """Return each equation's residual under a fit to the others, scaled to the variance of the noise."""

    def shared(self, z: Tensor) -> Tensor:
        """Return what similar rows predict for each entry of z, or zero if the rows cannot be compared."""
        return torch.zeros_like(z)

    def scarcity(self, count: Tensor) -> Tensor:
        """Return the share of the `count` active equations that it takes to fix the unknowns."""
        return self.rank / count

    def noise_weights(self, trust: Tensor) -> Tensor:
        """Return the weight of each residual in an estimate of the noise."""
        return trust

    def trust_from(self, conclusion: Tensor) -> Tensor:
        """Return the trust, given what the rules conclude."""
        return conclusion


class WeightedResiduals(NamedTuple):
    """The outcome of a fit with the trust T as its weights."""

    r: Tensor
    #: diag A (AᴴTA)⁻¹ Aᴴ. An equation's leverage is its trust times this.
    h: Tensor


class RowEvidence(Evidence):
    """Evidence from the entries of a dense A. The fits run in double precision, in a basis of A's range.

    The basis and the first x are not differentiated. That is exact, since no result depends on their choice.
    """

    def __init__(self, A: Tensor, b: Tensor, find_start: StartFinder = better_start) -> None:
        eps = torch.finfo(A.dtype).eps
        A = in_double(A)
        self.b = in_double(b)
        self.active = (A != 0).any(2, keepdim=True) | (self.b != 0)
        start = find_start(A.detach(), self.b.detach(), self.active, eps)
        self.start = start.weights
        self.rank = start.rank
        self.basis = A @ start.transform
        #: The residuals of the start, which take the place of b in every fit.
        self.r = self.b - A @ start.x

        # The hat matrix A A⁺ of the fit to all equations is the product of these two, the second transposed.
        self._plain_basis = A @ whitening(A.detach(), eps).transform
        self._plain_dual = self._plain_basis @ inverse_gram(self._plain_basis, 1.0)
        #: Each equation's leverage in the fit to all of them.
        self.plain_leverages = row_products(self._plain_dual, self._plain_basis)

        h = self.fit(self.start).h
        terms = A.abs() @ start.x.abs() / (1 + h).sqrt()  # They are scaled as the residuals are.
        self.floor = rounding_level(terms.detach(), self.active, eps)
        typical = median(h, h > 0)
        self.leverage = (h / torch.where(typical > 0, typical, 1.0) + EPS).sqrt()

    def fit(self, trust: Tensor) -> WeightedResiduals:
        """Minimize Σ trust |b - A x|²."""
        dual = self.basis @ inverse_gram(self.basis, trust)
        h = row_products(dual, self.basis).clamp_min(0.0)
        return WeightedResiduals(r=self.r - dual @ (self.basis.mH @ (trust * self.r)), h=h)

    def residuals(self, trust: Tensor) -> Tensor:
        trust = trust / (1 + (self.leverage / _MOST_LEVERAGE).square())
        return checkpointed(self._studentized, trust)

    def _studentized(self, trust: Tensor) -> Tensor:
        r, h = self.fit(trust)
        return studentized(r, h, trust)

    def shared(self, z: Tensor) -> Tensor:
        """Project z on A's range, and take away each row's own part."""
        return self._plain_dual @ (self._plain_basis.mH @ z) - self.plain_leverages * z


def studentized(r: Tensor, h: Tensor, trust: Tensor) -> Tensor:
    """Return each equation's residual under a fit to the others, over its standard deviation for unit noise.

    With a trust of t, that residual is r / (1 - t h), and its variance is 1 + h / (1 - t h).
    """
    redundancy = (1 - trust * h).clamp_min(_LEAST_REDUNDANCY)
    return r * (redundancy * (redundancy + h)).rsqrt()


def checkpointed(function: Callable[[Tensor], Tensor], block: Tensor) -> Tensor:
    """Return function(block). For a large block, the backward pass repeats the call, which saves memory."""
    if block.numel() < _CHECKPOINT_FROM or not torch.is_grad_enabled() or transformed():
        return function(block)
    return checkpoint(function, block, use_reentrant=False, preserve_rng_state=False)


def in_double(values: Tensor) -> Tensor:
    """Convert to double precision, on the CPU if the values' own device has none."""
    if not has_double(values.device):
        values = values.cpu()
    return values.to(torch.promote_types(values.dtype, torch.float64))


def with_trust(arguments: Arguments, trust: Tensor) -> Arguments:
    """Return the same system, with each equation's weight multiplied by its trust."""
    trust = trust.to(arguments.b.dtype.to_real()).to(arguments.b.device)
    weights = trust if arguments.weights is None else arguments.weights * trust
    return replace(arguments, weights=weights)
