"""The error for NaN and infinity, with the position."""

from collections.abc import Sequence
from typing import SupportsInt

import torch
from torch import Tensor

from nfnet.errors import InputError


def not_finite(name: str, value: object, position: Sequence[SupportsInt]) -> InputError:
    place = f"{name}[{', '.join(str(int(index)) for index in position)}]" if len(position) else name
    return InputError(f"{place} is {value}, but {name} must be finite: remove or replace that entry")


def require_finite(name: str, tensor: Tensor) -> None:
    bad = ~torch.isfinite(tensor)
    if bad.any():
        position = bad.nonzero()[0].tolist()
        raise not_finite(name, tensor[tuple(position)].item(), position)
