"""The error for NaN and infinity, with the position."""

import math
from collections.abc import Sequence
from typing import SupportsInt

import numpy as np
import torch
from torch import Tensor

from nfnet.errors import InputError
from nfnet.operators.base import as_array
from nfnet.torch_support.modes import transformed


def not_finite(name: str, value: object, position: Sequence[SupportsInt]) -> InputError:
    place = f"{name}[{', '.join(str(int(index)) for index in position)}]" if len(position) else name
    return InputError(f"{place} is {value}, but {name} must be finite: remove or replace that entry")


def all_finite(tensor: Tensor) -> bool:
    """Quick, and so it may also say no to values whose sum of squares overflows."""
    if tensor.is_cpu and not transformed():  # torch's threads would spin on, in the way of a kernel's
        array = as_array(tensor)
        return (
            math.isfinite(np.vdot(array, array).real) if array.size < 4096 else bool(np.isfinite(array).all())
        )
    return math.isfinite(abs(tensor.detach().sum().item()))


def require_finite(name: str, tensor: Tensor) -> None:
    bad = ~torch.isfinite(tensor)
    if bad.any():
        position = bad.nonzero()[0].tolist()
        raise not_finite(name, tensor[tuple(position)].item(), position)
