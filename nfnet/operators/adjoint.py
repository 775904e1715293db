"""The adjoint of a user's matvec, derived by autograd for an `Operator` that has no rmatvec."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from nfnet.errors import InputError
from nfnet.operators.operator import Product

_NO_ADJOINT = "autograd cannot follow matvec to derive its adjoint: give the Operator an rmatvec"


def derived_adjoint(matvec: Product, y: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Return Aᴴ y, which is the gradient of Re⟨y, A x⟩ at any x of this shape."""
    differentiable = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.enable_grad():
        x = y.new_zeros(shape, requires_grad=True)
        product = _call_with_graph(matvec, x)
        if not (isinstance(product, Tensor) and product.requires_grad):
            raise InputError(_NO_ADJOINT)
        (adjoint,) = torch.autograd.grad(
            product, x, y.clone(), retain_graph=True, create_graph=differentiable, allow_unused=True
        )
    if adjoint is None:
        raise InputError(_NO_ADJOINT)
    return adjoint


def _call_with_graph(matvec: Product, x: Tensor) -> object:
    """Return A x with its graph, even if matvec reads tensors that were made under `inference_mode`.

    Intercepting each of torch's functions costs time, so that is done only if the plain call is refused.
    """
    try:
        return matvec(x)
    except RuntimeError:
        try:
            with _WithOrdinaryTensors():
                return matvec(x)
        except RuntimeError as error:
            raise InputError(_NO_ADJOINT) from error


class _WithOrdinaryTensors(TorchFunctionMode):
    """A mode that gives torch's functions a copy of each inference tensor, since autograd cannot save one."""

    def __init__(self) -> None:
        super().__init__()
        #: This maps an original's id to the original and its copy. Holding the original keeps the id taken.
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
