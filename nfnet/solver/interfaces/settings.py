"""The settings that steer the solver."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from nfnet.fuzzy import NeuroFuzzyNetwork

#: The default of `max_memory`. A factor of 2 GiB leaves room for the caller's model on a small machine.
MAX_MEMORY = 2**31


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The first eight fields are arguments of `nfnet.solve`. The package sets the others for itself."""

    tol: float | None = None
    max_iter: int | None = None
    preconditioner: str | Callable[[Tensor], Tensor] = "auto"
    network: Any = None  # a NeuroFuzzyNetwork, once `Options` has checked it
    assume: str | None = None
    on_failure: str = "warn"
    max_memory: int = MAX_MEMORY
    method: str = "auto"
    #: Rules that replace the shipped ones wherever those would be used, or "neutral" for no rules.
    #: Unlike `network`, they do not oblige "auto" to take weighted steps.
    auto_network: NeuroFuzzyNetwork | str | None = None
    #: The dtype that the data were given in, if the matrix has been converted to a wider one since.
    precision: torch.dtype | None = None
    #: False once the rows are equilibrated, so that this is not tried again.
    equilibrate: bool = True
    #: False once the methods for small systems have passed a system on, so that they are not tried again.
    shortcut: bool = True
    #: True where the caller has loaded Numba anyway, so that even a short batch may use its kernel.
    compiled: bool = False
