"""A user's function as the preconditioner."""

from collections.abc import Callable

import torch
from torch import Tensor

from nfnet.operators.operator import apply_to_columns
from nfnet.solver.preconditioners.base import Preconditioner


class Function(Preconditioner):
    """The function applies M⁻¹. It is given one vector for each batch member, in the dtype of the data."""

    name = "custom"

    def __init__(
        self, function: Callable[[Tensor], Tensor], batch: tuple[int, ...], dtype: torch.dtype
    ) -> None:
        self.function = function
        self.batch = batch
        self.dtype = dtype

    def apply(self, g: Tensor) -> Tensor:
        # The function may work in low precision, where a small g would underflow, so g is scaled to size 1.
        size = g.detach().abs().amax(-2, keepdim=True).clamp_min(torch.finfo(g.dtype).tiny)
        block = (g / size).to(self.dtype).reshape(*self.batch, *g.shape[1:])
        weighted = apply_to_columns("preconditioner", self.function, block, g.shape[1])
        return size * weighted.reshape(g.shape)
