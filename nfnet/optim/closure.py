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

    def __init__(self, groups: list[dict[str, Any]], closure: Callable[[], Any]) -> None:
        params = [p for group in groups for p in group["params"]]
        rates = [float(group["lr"]) for group in groups if "lr" in group]
        usual = max(rates, default=1.0) or 1.0  # for a group without one
        self._rates = [float(group.get("lr", usual)) / usual for group in groups for _ in group["params"]]
        self._decays = [float(group.get("weight_decay", 0)) for group in groups for _ in group["params"]]
        if len({p.device for p in params}) > 1:
            raise InputError("the parameters lie on several devices; move them to one")
        self.params, self.closure = params, closure
        self.replicas = Replicas(params)
        self.views = [_real(p) for p in params]

    def position(self) -> Tensor:
        return column(self.views)

    def move(self, x: Tensor) -> None:
        for view, part in zip(self.views, x.split([view.numel() for view in self.views]), strict=True):
            view.copy_(part.view(view.shape))

    def evaluate(self) -> Evaluation:
        """The loss and minus its gradient. Those of replicated parameters are means over the ranks."""
        for p in self.params:
            p.grad = None
        with torch.enable_grad():
            loss = self.closure()
        if not isinstance(loss, int | float) and not (isinstance(loss, Tensor) and loss.numel() == 1):
            raise InputError("the closure did not return one number; make it return the loss")
        if all(p.grad is None for p in self.params):
            raise InputError("the closure left no gradient on any parameter; call loss.backward() in it")
        gradients = [torch.zeros_like(p) if p.grad is None else p.grad.to_dense() for p in self.params]
        for place, (p, decay) in enumerate(zip(self.params, self._decays, strict=True)):
            if decay and p.grad is not None:
                loss = loss + decay / 2 * _real(p).square().sum()
                gradients[place] = gradients[place] + decay * p
        descent = -column([_real(gradient.resolve_conj()) for gradient in gradients])
        loss = loss.detach() if isinstance(loss, Tensor) else loss
        return Evaluation(self.replicas.mean(loss, self.position, descent), descent)

    @property
    def nonzero_columns(self) -> Tensor:
        """Which coordinates had a gradient in the latest evaluation."""
        pairs = zip(self.params, self.views, strict=True)
        return torch.cat([v.new_full((v.numel(), 1), p.grad is not None, dtype=torch.bool) for p, v in pairs])

    @property
    def rates(self) -> Tensor | float:
        """Each coordinate's `lr` over the largest."""
        if set(self._rates) == {1.0}:
            return 1.0
        return column(
            [torch.full_like(view, rate) for view, rate in zip(self.views, self._rates, strict=True)]
        )

    def epsilon(self, loss: Any) -> float:
        """The precision of the coarsest of the loss and the parameters that it depends on."""
        tensors = [p for p in self.params if p.grad is not None] + (
            [loss] if isinstance(loss, Tensor) else []
        )
        return max(torch.finfo(tensor.dtype).eps for tensor in tensors)


def _real(tensor: Tensor) -> Tensor:
    return torch.view_as_real(tensor) if tensor.is_complex() else tensor


def column(tensors: list[Tensor]) -> Tensor:
    column = torch.cat([tensor.reshape(-1, 1) for tensor in tensors])
    return column.to(torch.promote_types(column.dtype, torch.float32))
