"""The logarithm of the relative residual, as a metric for Lightning."""

import torch
from torch import Tensor
from torchmetrics import Metric

from nfnet.operators.base import column_squares

#: A relative residual below this is rounding. It is raised to this floor, since zero has no logarithm.
FLOOR = 1e-16


class LogResidual(Metric):
    """The mean of log₁₀(‖r‖ / ‖b‖) over the columns of all the blocks that it has seen."""

    is_differentiable = True
    higher_is_better = False
    full_state_update = False
    total: Tensor
    count: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.add_state("total", torch.zeros((), dtype=torch.float64), dist_reduce_fx="sum")
        self.add_state("count", torch.zeros((), dtype=torch.int64), dist_reduce_fx="sum")

    def update(self, r: Tensor, b: Tensor) -> None:
        # Dividing by the largest entry keeps the squares from overflowing. It leaves ‖b‖ ≥ 1 unless b is
        # zero.
        largest = b.detach().abs().amax(-2, keepdim=True)
        unit = torch.where(largest > 0, largest, 1.0)
        squares = column_squares(r / unit) / column_squares(b / unit).clamp_min(1.0)
        self.total = self.total + (squares + FLOOR**2).log10().sum() / 2
        self.count = self.count + squares.numel()

    def compute(self) -> Tensor:
        return self.total / self.count
