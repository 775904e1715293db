"""The adjoint of a user's matvec, by autograd."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from nfnet.errors import InputError
from nfnet.operators.operator import Product

_NO_ADJOINT = "autograd cannot follow matvec to derive its adjoint: give the Operator an rmatvec"


def derived_adjoint(matvec: Product, y: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Aᴴ y, which is the gradient of Re⟨y, A x⟩ at any x of this shape."""
    differentiable = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.enable_grad():
        x = y.new_zeros(shape, requires_grad=True)
        product = _recorded(matvec, x)
        if not (isinstance(product, Tensor) and product.requires_grad):
            raise InputError(_NO_ADJOINT)
        (adjoint,) = torch.autograd.grad(
            product, x, y.clone(), retain_graph=True, create_graph=differentiable, allow_unused=True
        )
    if adjoint is None:
        raise InputError(_NO_ADJOINT)
    return adjoint


def _recorded(matvec: Product, x: Tensor) -> Any:
    """A x with its graph. Copies cost time, so they are made only where autograd refuses the originals."""
    try:
        return matvec(x)
    except RuntimeError:
        try:
            with _WithOrdinaryTensors():
                return matvec(x)
        except RuntimeError as error:
            raise InputError(_NO_ADJOINT) from error


class _WithOrdinaryTensors(TorchFunctionMode):
    """Gives torch's functions a copy of each tensor from `inference_mode`, which autograd cannot save."""

    def __init__(self) -> None:
        super().__init__()
        #: Each original and its copy, by the original's id. Keeping the original keeps that id taken.
        self._copies: dict[int, tuple[Tensor, Tensor]] = {}

    def __torch_function__(
        self,
        function: Callable[..., Any],
        types: Sequence[type],
        arguments: Sequence[Any] = (),
        keywords: dict[str, Any] | None = None,
    ) -> Any:
        named = {name: self._ordinary(value) for name, value in (keywords or {}).items()}
        return function(*map(self._ordinary, arguments), **named)

    def _ordinary(self, value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(self._ordinary, value))
        if not (isinstance(value, Tensor) and value.is_inference()):
            return value
        if id(value) not in self._copies:
            self._copies[id(value)] = value, value.clone()
        return self._copies[id(value)][1]
