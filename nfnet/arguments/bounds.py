"""Checking `bounds=(lower, upper)`, and laying them out like x."""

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
    """Return the bounds as blocks, or None if both are None."""
    if all(bound is None for bound in as_pair(bounds)):
        return None
    b = arguments.b
    if b.is_complex():
        raise InputError(
            "bounds need real A and b, not complex ones: "
            "for a real x, stack the real parts of both above the imaginary parts"
        )
    layout = arguments.layout
    n = arguments.matrix.shape[1]
    given_lower, given_upper = (
        _like_x(name, placed(name, value, b.dtype, b.device), layout, n) for name, value in _named(bounds)
    )
    _require_order(given_lower, given_upper)
    lower = _rounded_inward(given_lower, arguments.result, 1)
    upper = _rounded_inward(given_upper, arguments.result, -1)
    if lower.dtype != given_lower.dtype or upper.dtype != given_upper.dtype:
        # The rounded bounds cross where no number of the dtype lies between the given ones.
        lower = torch.where(lower > upper, upper, lower)
    return layout.fold(lower.to(b.dtype), n), layout.fold(upper.to(b.dtype), n)


def check_bounds(bounds: Any) -> None:
    """Check all that can be checked before the shape of x is known."""
    lower, upper = (as_tensor(name, value).detach() for name, value in _named(bounds))
    has_real_values = not any(bound.is_meta or bound.is_complex() for bound in (lower, upper))
    if has_real_values and (lower.shape == upper.shape or lower.ndim == 0 or upper.ndim == 0):
        _require_order(lower, upper)


def _named(bounds: Any) -> list[tuple[str, Any]]:
    lower, upper = as_pair(bounds)
    return [
        ("the lower bound", -math.inf if lower is None else lower),
        ("the upper bound", math.inf if upper is None else upper),
    ]


def _require_order(lower: Tensor, upper: Tensor) -> None:
    crossed = concrete(~((lower <= upper) & (lower < math.inf) & (upper > -math.inf)))
    if crossed.any():
        place = crossed.nonzero()[0].tolist()
        low, high = (concrete(bound).expand_as(crossed)[tuple(place)].item() for bound in (lower, upper))
        where = f" at {place}" if place else ""
        raise InputError(
            f"no x lies within the bounds{where}: lower is {low:g} and upper is "
            f"{high:g}. Give (lower, upper) with lower ≤ upper, and None where there is no bound"
        )


def _rounded_inward(bound: Tensor, dtype: torch.dtype, sign: int) -> Tensor:
    """Round a bound to a narrower dtype in the direction `sign`, so that x keeps to the bound as given.

    A single number is rounded to the nearest instead, as torch's comparisons round it.
    """
    cast = bound.to(dtype)
    if bound.ndim == 0 or bound.dtype.itemsize <= dtype.itemsize:
        return cast
    value = cast.detach()
    step = value.nextafter(value.new_tensor(sign * math.inf)) - value
    return cast + torch.where(sign * (bound.detach() - value) > 0, step, 0.0).nan_to_num(0.0, 0.0, 0.0)


def _fits(shape: Shape, wanted: Shape) -> bool:
    """Whether a shape broadcasts to the wanted one."""
    pairs = zip(reversed(shape), reversed(wanted), strict=False)
    return len(shape) <= len(wanted) and all(size in (1, other) for size, other in pairs)


def _like_x(name: str, bound: Tensor, layout: Layout, n: int) -> Tensor:
    """Return a copy that broadcasts to x. A bound with fewer dimensions ends in the unknowns."""
    shape = tuple(bound.shape)
    wanted = layout.shape(n)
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
