"""The five layers of a Takagi-Sugeno-Kang network. Each computes in the dtype of its input.

Memberships and firing strengths travel as logarithms, so a far input cannot round every strength to zero.
"""

import torch
from torch import Tensor, nn

from nfnet.fuzzy.buffers import Averageable, Flags

#: No membership is narrower than this, so that a width of zero cannot divide by zero.
MIN_SIGMA = 1e-6


def saturate(values: Tensor) -> Tensor:
    """Bound values so that their squares, sums of those and their gradients stay finite."""
    limit = torch.finfo(values.dtype).max ** 0.25
    return values.clamp(-limit, limit)


def width(sigma: Tensor) -> Tensor:
    """Return the width in effect. The membership is even in σ, so a step across zero does no harm."""
    return sigma.abs().clamp(min=MIN_SIGMA)


def sum_last(values: Tensor) -> Tensor:
    """Return `values.sum(-1)`, with the first dimension innermost in memory, as the network's rows are."""
    return _reverse(_reverse(values).sum(0))


def _reverse(values: Tensor) -> Tensor:
    return values.permute(tuple(range(values.ndim - 1, -1, -1)))


def _read(parameter: Tensor, frozen: Tensor | None, dtype: torch.dtype) -> Tensor:
    """Return the parameter in `dtype`, with no gradient for the rows of frozen rules."""
    if frozen is not None:
        rows = frozen if parameter.ndim == 1 else frozen[:, None]
        parameter = torch.where(rows, parameter.detach(), parameter)
    return parameter.to(dtype)


class Fuzzification(nn.Module):
    """Layer 1: log μ_ij = -(x_j - m_ij)² / σ_ij², from (..., inputs) to (..., rules, inputs)."""

    def __init__(self, inputs: int, rules: int) -> None:
        super().__init__()
        self.m = nn.Parameter(torch.randn(rules, inputs))
        # Squared distances add up over the inputs; this width keeps several rules firing at once.
        self.sigma = nn.Parameter(torch.full((rules, inputs), inputs**0.5))

    def forward(self, x: Tensor, frozen: Tensor | None = None) -> Tensor:
        m = _read(self.m, frozen, x.dtype)
        sigma = _read(self.sigma, frozen, x.dtype)
        return -saturate((x.unsqueeze(-2) - m) * width(sigma).reciprocal()).square()


class RuleFiring(Averageable):
    """Layer 2: log Π_j μ_ij over the inputs that each rule reads, as (..., rules)."""

    mask = Flags()

    def __init__(self, inputs: int, rules: int) -> None:
        super().__init__()
        self.mask = torch.ones(rules, inputs, dtype=torch.bool)

    def forward(self, log_memberships: Tensor) -> Tensor:
        return sum_last(log_memberships * self._read_flags("mask").to(log_memberships.dtype))


class Normalization(nn.Module):
    """Layer 3: the strengths v_i, which sum to 1 over the rules."""

    def forward(self, log_firing: Tensor) -> Tensor:
        return _reverse(_reverse(log_firing).softmax(0))


class Consequent(nn.Module):
    """Layer 4: each rule's conclusion v_i c_i, or v_i (c_i + Σ_j slopes_ij x_j) at first order."""

    def __init__(self, inputs: int, rules: int, first_order: bool = False) -> None:
        super().__init__()
        # Equal conclusions would leave m and σ without a gradient.
        self.c = nn.Parameter(0.01 * torch.randn(rules))
        self.slopes = nn.Parameter(torch.zeros(rules, inputs)) if first_order else None

    def forward(self, strengths: Tensor, x: Tensor, frozen: Tensor | None = None) -> Tensor:
        conclusions = _read(self.c, frozen, x.dtype)
        if self.slopes is not None:
            # This is not written as a matrix product, which autocast would run at half precision.
            slopes = _read(self.slopes, frozen, x.dtype)
            conclusions = conclusions + sum_last(saturate(x).unsqueeze(-2) * slopes)
        return strengths * conclusions


class Aggregation(nn.Module):
    """Layer 5: the sum of the rules' conclusions."""

    def forward(self, conclusions: Tensor) -> Tensor:
        return sum_last(conclusions)
