"""What the other equations say about each one, under given trust. Blocks are ``(members, m, 1)``."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from nfnet.arguments.layout import Arguments
from nfnet.arguments.options import Options
from nfnet.autodiff.row_weights import apply_weights, solve_weighted
from nfnet.fitting.robust import start
from nfnet.fitting.robust.knowledge import Knowledge
from nfnet.fitting.robust.second_start import better_start
from nfnet.operators.base import squared
from nfnet.operators.probes import seeded_normal
from nfnet.operators.product import product
from nfnet.torch_support.modes import has_double, transformed

_MOST_LEVERAGE = 1e3  # that a row has in the rounds' fits; more would drown the others in rounding
_MANY = 2**15
_LEAST_FREEDOM = 1e-10  # 1 - h for an equation that alone fixes an unknown


class Evidence(ABC):
    #: The equations that take part: not those with a weight of zero, nor 0 = 0.
    active: Tensor
    #: ``(members, 1, 1)``
    rank: Tensor
    #: The trust that the first round fits with.
    start: Tensor
    #: The residual that rounding explains.
    floor: Tensor
    leverage: Tensor
    #: Weighted.
    b: Tensor
    #: Of fitting and judging.
    rounds = 5
    #: A lower bound on the rounds' estimate of the noise.
    least_noise: Tensor | float = 0.0

    def scarcity(self, count: Tensor) -> Tensor:
        return self.rank / count

    def witnesses(self, trust: Tensor) -> Tensor:
        """How much each residual tells of the noise."""
        return trust

    def settled(self, verdict: Tensor) -> Tensor:
        """The trust, given what the rules conclude."""
        return verdict

    @abstractmethod
    def residuals(self, trust: Tensor) -> Tensor:
        """Each equation's residual under a fit to the others, over its spread for noise of unit variance."""

    @abstractmethod
    def shared(self, z: Tensor) -> Tensor:
        """What similar rows predict for each z: its projection on A's range, less the row's own part."""


def sparingly(function: Callable[[Tensor], Tensor], block: Tensor) -> Tensor:
    """On many equations, with its steps repeated in the backward pass and not kept."""
    if block.numel() < _MANY or not torch.is_grad_enabled() or transformed():
        return function(block)
    return checkpoint(function, block, use_reentrant=False, preserve_rng_state=False)


def _studentized(r: Tensor, h: Tensor, trust: Tensor) -> Tensor:
    """Left out, an equation has the residual r / (1 - t h), with a variance of 1 + h / (1 - t h)."""
    freedom = (1 - trust * h).clamp_min(_LEAST_FREEDOM)
    return r * (freedom * (freedom + h)).rsqrt()


def _double(values: Tensor) -> Tensor:
    """On the CPU, if their own device has no double precision."""
    values = values if has_double(values.device) else values.cpu()
    return values.to(torch.promote_types(values.dtype, torch.float64))


class RowEvidence(Evidence):
    """From the entries of A. The fits run in double precision, in a basis of A's range.

    The basis and the first x are constants, which is exact: no result depends on the choice of either.
    """

    def __init__(self, A: Tensor, b: Tensor, begin: Callable[..., start.Start] = better_start) -> None:
        eps = torch.finfo(A.dtype).eps
        A, b = _double(A), _double(b)
        self.b = b
        self.active = (A != 0).any(2, keepdim=True) | (b != 0)
        self.start, x, turn, self.rank = begin(A.detach(), b.detach(), self.active, eps)
        self.basis, self.r = A @ turn, b - A @ x
        self._whole = A @ start.whitening(A.detach(), eps)[0]
        self._reach = self._whole @ start.inverse_gram(self._whole, 1.0)
        #: Each equation's leverage in the fit to all of them.
        self.plain_leverages = (self._reach * self._whole.conj()).real.sum(2, keepdim=True)
        h = self.fit(self.start)[1]
        self.floor = start.rounding((A.abs() @ x.abs() / (1 + h).sqrt()).detach(), self.active, eps)
        typical = start.median(h, h > 0)
        self.leverage = (h / torch.where(typical > 0, typical, 1.0) + start.EPS).sqrt()

    def fit(self, trust: Tensor) -> tuple[Tensor, Tensor]:
        """The residuals of the fit with this trust T, and h = diag A (Aᴴ T A)⁻¹ Aᴴ."""
        reach = self.basis @ start.inverse_gram(self.basis, trust)
        h = (reach * self.basis.conj()).real.sum(2, keepdim=True).clamp_min(0.0)
        return self.r - reach @ (self.basis.mH @ (trust * self.r)), h

    def residuals(self, trust: Tensor) -> Tensor:
        trust = trust / (1 + (self.leverage / _MOST_LEVERAGE).square())
        return sparingly(lambda trust: _studentized(*self.fit(trust), trust), trust)

    def shared(self, z: Tensor) -> Tensor:
        return self._reach @ (self._whole.mH @ z) - self.plain_leverages * z


class ResidualEvidence(Evidence):
    """From solves alone, for an Operator or a large sparse A. Every row counts as of typical leverage."""

    def __init__(self, arguments: Arguments, options: Options, known: Knowledge) -> None:
        self._arguments, self._options, self._known = arguments, options, known
        self._matrix, self.b = apply_weights(arguments)
        matrix, n = self._matrix, arguments.matrix.shape[1]
        with torch.no_grad():
            probe = seeded_normal((1, n, 1), matrix.dtype, matrix.device).expand(matrix.members, n, 1)
            self.active = (_double(matrix.matvec(probe)) != 0) | (_double(self.b) != 0)
            self.rank = (_double(squared(matrix.rmatvec(self._like_noise()))) > 0).sum(1, keepdim=True)
            self.leverage = torch.ones_like(self.active, dtype=torch.float64)
            # The solves stop at `tol`, and what they leave is no more an outlier than rounding is.
            eps = max(16 * torch.finfo(matrix.dtype).eps, 8 * (options.tol or 0.0))
            self._first_fit(eps)

    def _like_noise(self) -> Tensor:
        return seeded_normal((1, *self.b.shape[1:]), self.b.dtype, self.b.device).expand_as(self.b)

    def _first_fit(self, eps: float) -> None:
        # The first fit discounts the largest entries of b, since each step undoes only part of their pull.
        size = _double(self.b).abs()
        weights = (100 * start.median(size, size > 0) / size).nan_to_num(1.0).clamp_max(1.0)
        for step in range(2 * start.STEPS + 1):
            r = self._fit(self._known.kept(weights))
            size = r.abs()
            typical = start.majority(size, self.active, self.rank)
            self.floor = start.rounding((_double(self.b) - r).abs(), self.active, eps)
            weights = start.reweighting(size, typical + self.floor, step - start.STEPS)
        self.start = self._known.kept((size <= start.AGREEMENT * typical + self.floor).double()) * self.active

    def _fit(self, trust: Tensor) -> Tensor:
        x = solve_weighted(with_trust(self._arguments, trust), self._options)[0].x
        return _double(self.b - product(self._matrix, x))

    def residuals(self, trust: Tensor) -> Tensor:
        mean_h = self.rank / torch.maximum(trust.sum(1, keepdim=True), self.rank + 1.0)
        return _studentized(self._fit(trust), mean_h, trust)

    def shared(self, z: Tensor) -> Tensor:
        return torch.zeros_like(z)


def with_trust(arguments: Arguments, trust: Tensor) -> Arguments:
    """The same system, with each equation's weight times its trust."""
    trust = trust.to(arguments.b.dtype.to_real()).to(arguments.b.device)
    return replace(arguments, weights=trust if arguments.weights is None else arguments.weights * trust)
