"""Working under torch's modes: autocast, torch.compile, forward-mode AD and the torch.func transforms."""

import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache, wraps
from typing import Any, TypeVar

import torch
from torch import Tensor

from nfnet.operators.base import capturing, in_transform

Function = TypeVar("Function", bound=Callable[..., Any])


def _levels(kind: Any) -> int:
    return sum(level.key() == kind for level in torch._C._functorch.get_interpreter_stack() or [])


def nested_forward_mode() -> bool:
    return _levels(torch._C._functorch.TransformType.Jvp) > 1


def vmapping() -> bool:
    return _levels(torch._C._functorch.TransformType.Vmap) > 0


def concrete(tensor: Tensor) -> Tensor:
    """The values beneath any torch.func wrappers, for checks that branch on data."""
    while torch._C._functorch.is_functorch_wrapped_tensor(tensor):
        tensor = torch._C._functorch.get_unwrapped(tensor)
    return tensor


def must_stay_in_graph() -> bool:
    """Whether a graph is being recorded that may not break. One that may is better off with the whole solve.

    Under a torch.func transform or forward mode, the operator's derivatives would be missing.
    """
    if torch.compiler.is_dynamo_compiling():
        return _compiling_whole()
    return capturing() and not in_transform()


def _compiling_whole() -> bool:
    from torch._dynamo.symbolic_convert import InstructionTranslator

    return InstructionTranslator.current_tx().one_graph and not in_transform()


# What torch.compiler.assume_constant_result does, without loading the compiler.
_compiling_whole._dynamo_marked_constant = True  # type: ignore[attr-defined]


@cache
def has_double(device: torch.device) -> bool:
    try:
        torch.zeros(1, dtype=torch.float64, device=device)
    except TypeError:
        return False
    return True


def autocasting(device: torch.device) -> bool:
    return torch._C._is_any_autocast_enabled() and torch.is_autocast_enabled(device.type)


def full_precision(device: torch.device) -> AbstractContextManager[Any]:
    """Without autocast, and with A's device as the default one where the user has set another."""
    if not capturing() and torch._C._len_torch_function_stack() and torch.get_default_device() != device:
        return _on(device)
    return _without_autocast(device)


def _without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    return torch.autocast(device.type, enabled=False) if autocasting(device) else nullcontext()


@contextmanager
def _on(device: torch.device) -> Iterator[None]:
    with device, _without_autocast(device):
        yield


def uncompiled(function: Function) -> Function:
    """Make torch.compile call the function as it is. Only those who use the compiler import it."""
    disabled = cache(lambda: torch.compiler.disable(function))

    @wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        if torch.compiler.is_compiling():
            return torch.compiler.disable(function)(*arguments, **keywords)
        return (disabled() if "torch._dynamo" in sys.modules else function)(*arguments, **keywords)

    return call  # type: ignore[return-value]
