"""One tensor argument, checked and brought to A's dtype and device."""

from typing import Any

import torch
from torch import Tensor

from nfnet.errors import InputError
from nfnet.operators.convert import as_tensor
from nfnet.operators.finite import all_finite, require_finite
from nfnet.torch_support.modes import capturing, concrete


def placed(name: str, value: Any, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Return the value on A's device, where any tensor but a single number must be already.

    It is converted to the dtype only if it has to move.
    """
    tensor = as_tensor(name, value)
    _require_real(name, tensor, dtype)
    if tensor.device == device:
        return tensor
    if isinstance(value, Tensor) and tensor.ndim:
        raise InputError(f"{name} is on {tensor.device} but A is on {device}: move one with .to()")
    return tensor.to(dtype).to(device)


def checked(name: str, value: Any, dtype: torch.dtype, device: torch.device, signed: bool = True) -> Tensor:
    """Return the value as a finite tensor of this dtype on this device. Unless `signed`, none is negative."""
    tensor = as_tensor(name, value)
    if tensor.device != device:
        may_move = not (isinstance(value, Tensor) and tensor.ndim)
        if may_move:
            # Checking it before the move costs no wait for the device.
            checked(name, tensor, dtype, tensor.device, signed)
        return placed(name, value, dtype, device)
    _require_real(name, tensor, dtype)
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


def _require_real(name: str, tensor: Tensor, dtype: torch.dtype) -> None:
    if tensor.is_complex() and not dtype.is_complex:
        raise InputError(f"{name} must be real, got {tensor.dtype}")
