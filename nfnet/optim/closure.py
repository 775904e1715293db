"""An optimizer's closure, seen as a function of one vector."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from nfnet.errors import InputError
from nfnet.optim.replicas import Replicas


class Evaluation(NamedTuple):
    loss: Tensor | float
    #: Minus the gradient.
    descent: Tensor


class Objective:
    """The closure as a function of one real column that holds all the parameters."""

    def __init__(self, groups: list[dict[str, Any]], closure: Callable[[], object]) -> None:
        self.closure = closure
        self.params: list[Tensor] = [p for group in groups for p in group["params"]]
        if len({p.device for p in self.params}) > 1:
            raise InputError("the parameters lie on several devices; move them to one")
        self.views = [as_real(p) for p in self.params]
        self.replicas = Replicas(self.params)
        self._rates = _relative_rates(groups)
        self._decays = [float(group.get("weight_decay", 0)) for group in groups for _ in group["params"]]

    def position(self) -> Tensor:
        return as_column(self.views)

    def move(self, x: Tensor) -> None:
        """Write x into the parameters."""
        parts = x.split([view.numel() for view in self.views])
        for view, part in zip(self.views, parts, strict=True):
            view.copy_(part.view(view.shape))

    def evaluate(self) -> Evaluation:
        """Call the closure, and add the weight decay. For replicated parameters this is the ranks' mean."""
        loss = self._call_closure()
        gradients = []
        for p, decay in zip(self.params, self._decays, strict=True):
            gradient = torch.zeros_like(p) if p.grad is None else p.grad.to_dense()
            if decay and p.grad is not None:
                loss = loss + decay / 2 * as_real(p).square().sum()
                gradient = gradient + decay * p
            gradients.append(as_real(gradient.resolve_conj()))
        descent = -as_column(gradients)
        if isinstance(loss, Tensor):
            loss = loss.detach()
        return Evaluation(loss=self.replicas.mean(loss, self.position, descent), descent=descent)

    def _call_closure(self) -> Tensor | float:
        for p in self.params:
            p.grad = None
        with torch.enable_grad():
            loss = self.closure()
        if not (isinstance(loss, int | float) or (isinstance(loss, Tensor) and loss.numel() == 1)):
            raise InputError("the closure did not return one number; make it return the loss")
        if all(p.grad is None for p in self.params):
            raise InputError("the closure left no gradient on any parameter; call loss.backward() in it")
        return loss

    @property
    def has_gradient(self) -> Tensor:
        """Marks the coordinates that had a gradient in the latest evaluation."""
        marks = [
            view.new_full((view.numel(), 1), p.grad is not None, dtype=torch.bool)
            for p, view in zip(self.params, self.views, strict=True)
        ]
        return torch.cat(marks)

    @property
    def is_held_still(self) -> bool:
        """Whether every `lr` is 0."""
        return not any(self._rates)

    @property
    def rates(self) -> Tensor | float:
        """Each coordinate's `lr` over the largest."""
        if set(self._rates) == {1.0}:
            return 1.0
        filled = [torch.full_like(view, rate) for view, rate in zip(self.views, self._rates, strict=True)]
        return as_column(filled)

    def epsilon(self, loss: Tensor | float) -> float:
        """Return the precision of the coarsest of the loss and the parameters that it depends on."""
        dtypes = [p.dtype for p in self.params if p.grad is not None]
        if isinstance(loss, Tensor):
            dtypes.append(loss.dtype)
        return max(torch.finfo(dtype).eps for dtype in dtypes)


def _relative_rates(groups: list[dict[str, Any]]) -> list[float]:
    """Return each parameter's `lr` over the largest. A group without one counts as having the largest."""
    largest = max((float(group["lr"]) for group in groups if "lr" in group), default=0.0)
    if largest == 0:
        largest = 1.0
    return [float(group.get("lr", largest)) / largest for group in groups for _ in group["params"]]


def as_real(tensor: Tensor) -> Tensor:
    return torch.view_as_real(tensor) if tensor.is_complex() else tensor


def as_column(tensors: list[Tensor]) -> Tensor:
    """Join all entries into one column, in at least single precision."""
    column = torch.cat([tensor.reshape(-1, 1) for tensor in tensors])
    return column.to(torch.promote_types(column.dtype, torch.float32))
