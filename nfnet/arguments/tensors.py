"""One tensor argument, checked and brought to A's dtype and device."""

from typing import Any

import torch
from torch import Tensor

from nfnet.errors import InputError
from nfnet.operators.convert import as_tensor
from nfnet.operators.finite import all_finite, require_finite
from nfnet.torch_support.modes import capturing, concrete


def placed(name: str, value: Any, dtype: torch.dtype, device: torch.device) -> Tensor:
    """On the device, and not yet in the dtype unless it had to move. Only a tensor must be there already."""
    tensor = as_tensor(name, value)
    if tensor.is_complex() and not dtype.is_complex:
        raise InputError(f"{name} must be real, got {tensor.dtype}")
    if tensor.device == device:
        return tensor
    if isinstance(value, Tensor) and tensor.ndim:
        raise InputError(f"{name} is on {tensor.device} but A is on {device}: move one with .to()")
    return tensor.to(dtype).to(device)


def checked(name: str, value: Any, dtype: torch.dtype, device: torch.device, signed: bool = True) -> Tensor:
    tensor = as_tensor(name, value)
    if tensor.device != device or (tensor.is_complex() and not dtype.is_complex):
        if tensor.device != device and not (isinstance(value, Tensor) and tensor.ndim):
            checked(name, tensor, dtype, tensor.device, signed)  # where it is, which costs no wait
        return placed(name, value, dtype, device)
    cast = tensor if tensor.dtype == dtype else tensor.to(dtype)
    if capturing():
        return cast
    values = concrete(cast)
    if not all_finite(values):
        require_finite(name, concrete(tensor))
        if not values.isfinite().all():
            raise InputError(f"{name} has values too large for A's dtype, {dtype}: convert A to float64")
    if not signed and values.numel() and values.min() < 0:
        position = (values < 0).nonzero()[0].tolist()
        where = f" at {position}" if position else ""
        raise InputError(f"{name} must not be negative, got {values[tuple(position)].item():g}{where}")
    return cast
