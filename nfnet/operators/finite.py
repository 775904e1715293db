"""Finding NaN and infinity in an argument, and saying where they are."""

import math
from collections.abc import Sequence
from typing import SupportsInt

import numpy as np
import torch
from torch import Tensor

from nfnet.errors import InputError
from nfnet.operators.base import as_array
from nfnet.torch_support.modes import transformed

#: Below this many entries a dot product is the quickest test, which matters in the smallest solves. On a
#: longer array BLAS would start threads.
_SHORT = 4096


def not_finite(name: str, value: object, position: Sequence[SupportsInt]) -> InputError:
    """Return the error to raise for this value at this position of the named argument."""
    indices = ", ".join(str(int(index)) for index in position)
    place = f"{name}[{indices}]" if indices else name
    return InputError(f"{place} is {value}, but {name} must be finite: remove or replace that entry")


def all_finite(tensor: Tensor) -> bool:
    """Tell quickly whether every entry is finite. Huge values may overflow the test and get a no as well."""
    if not tensor.is_cpu or transformed():
        return math.isfinite(abs(tensor.detach().sum().item()))
    # NumPy does the work, since torch's threads would spin on afterwards and hold up a kernel's threads.
    array = as_array(tensor)
    if array.size < _SHORT:
        return math.isfinite(np.vdot(array, array).real)
    return bool(np.isfinite(array).all())


def require_finite(name: str, tensor: Tensor) -> None:
    """Raise `InputError` for the first entry that is NaN or infinite, if there is one."""
    bad = ~torch.isfinite(tensor)
    if bad.any():
        position = bad.nonzero()[0].tolist()
        raise not_finite(name, tensor[tuple(position)].item(), position)
