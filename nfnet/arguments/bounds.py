"""`bounds=(lower, upper)`, checked and laid out like x."""

import math
from typing import Any

import torch
from torch import Tensor

from nfnet.arguments.layout import Arguments, Layout, Shape
from nfnet.arguments.tensors import placed
from nfnet.errors import InputError
from nfnet.operators.convert import as_tensor
from nfnet.torch_support.modes import concrete


def as_pair(bounds: Any) -> tuple[Any, Any]:
    if not (isinstance(bounds, tuple | list) and len(bounds) == 2):
        raise InputError(
            f"bounds must be a pair (lower, upper) of numbers, tensors or None, such as (0, None), "
            f"got {type(bounds).__name__}"
        )
    return bounds[0], bounds[1]


def as_bounds(bounds: Any, arguments: Arguments) -> tuple[Tensor, Tensor] | None:
    """As blocks, or None if there are none."""
    pair, b, layout, n = as_pair(bounds), arguments.b, arguments.layout, arguments.matrix.shape[1]
    if pair[0] is None and pair[1] is None:
        return None
    if b.is_complex():
        raise InputError(
            "bounds need real A and b, not complex ones: "
            "for a real x, stack the real parts of both above the imaginary parts"
        )
    given = [_like_x(name, placed(name, value, b.dtype, b.device), layout, n) for name, value in _named(pair)]
    _require_order(*given)
    lower, upper = _inward(given[0], arguments.result, 1), _inward(given[1], arguments.result, -1)
    if lower.dtype != given[0].dtype or upper.dtype != given[1].dtype:
        lower = torch.where(lower > upper, upper, lower)  # where no number of the dtype lies between them
    return layout.fold(lower.to(b.dtype), n), layout.fold(upper.to(b.dtype), n)


def check_bounds(bounds: Any) -> None:
    """What can be told before x's shape is known."""
    given = [as_tensor(name, value).detach() for name, value in _named(bounds)]
    if not any(each.is_meta or each.is_complex() for each in given) and (
        given[0].shape == given[1].shape or not all(each.ndim for each in given)
    ):
        _require_order(*given)


def _named(bounds: Any) -> list[tuple[str, Any]]:
    lower, upper = as_pair(bounds)
    return [
        ("the lower bound", -math.inf if lower is None else lower),
        ("the upper bound", math.inf if upper is None else upper),
    ]


def _require_order(*given: Tensor) -> None:
    crossed = concrete(~((given[0] <= given[1]) & (given[0] < math.inf) & (given[1] > -math.inf)))
    if crossed.any():
        place = crossed.nonzero()[0].tolist()
        low, high = (concrete(each).expand_as(crossed)[tuple(place)].item() for each in given)
        raise InputError(
            f"no x lies within the bounds{f' at {place}' if place else ''}: lower is {low:g} and upper is "
            f"{high:g}. Give (lower, upper) with lower ≤ upper, and None where there is no bound"
        )


def _inward(bound: Tensor, dtype: torch.dtype, sign: int) -> Tensor:
    """In a narrower dtype, rounded so that x keeps to the bound as given. A number is rounded as torch's
    comparisons round it."""
    cast = bound.to(dtype)
    if bound.ndim == 0 or bound.dtype.itemsize <= dtype.itemsize:
        return cast
    value = cast.detach()
    step = value.nextafter(value.new_tensor(sign * math.inf)) - value
    return cast + torch.where(sign * (bound.detach() - value) > 0, step, 0.0).nan_to_num(0.0, 0.0, 0.0)


def _fits(shape: Shape, wanted: Shape) -> bool:
    pairs = zip(reversed(shape), reversed(wanted), strict=False)
    return len(shape) <= len(wanted) and all(size in (1, other) for size, other in pairs)


def _like_x(name: str, bound: Tensor, layout: Layout, n: int) -> Tensor:
    """A copy that broadcasts to x. One of fewer dimensions ends in the unknowns, and serves all columns."""
    shape, wanted = tuple(bound.shape), layout.shape(n)
    if not shape:
        return bound.clone()
    if layout.shapes is not None:
        image = layout.shapes[1]
        wanted = (*layout.batch, *image)
        if _fits(shape, wanted):
            return bound.clone().expand(wanted).flatten(-len(image))
    elif not layout.vector and len(shape) < len(wanted) and _fits((*shape, 1), wanted):
        return bound.clone()[..., None]
    elif _fits(shape, wanted) and (layout.vector or len(shape) > 1):
        return bound.clone()
    raise InputError(
        f"{name} must be a number, have one entry for each unknown, or broadcast to x's shape {wanted}; "
        f"got {shape}"
    )
