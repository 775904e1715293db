"""Working under torch's modes: autocast, torch.compile, forward-mode AD and the torch.func transforms."""

import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache, wraps
from typing import Any, TypeVar

import torch
from torch import Tensor

from nfnet.torch_support import internals

Function = TypeVar("Function", bound=Callable[..., Any])


def needs_gradient(*tensors: Tensor | None) -> bool:
    """Whether autograd would record an operation on any of these."""
    return torch.is_grad_enabled() and any(t is not None and t.requires_grad for t in tensors)


def capturing() -> bool:
    """Whether a graph is being recorded, so that nothing may depend on a tensor's values."""
    return torch.compiler.is_compiling() or torch.jit.is_tracing()


def exporting_to_onnx() -> bool:
    """Whether a graph is being recorded that may hold only what ONNX has."""
    if torch.compiler.is_dynamo_compiling() or not capturing():
        return False
    return "torch.onnx" in sys.modules and torch.onnx.is_in_onnx_export()


def in_transform() -> bool:
    """Whether a tensor may carry a derivative or a batch dimension that `requires_grad` does not show."""
    return internals.in_func_transform() or internals.in_forward_mode()


def transformed() -> bool:
    """Whether a tensor may be more than its values."""
    return capturing() or in_transform()


def nested_forward_mode() -> bool:
    """Whether one forward-mode transform encloses another."""
    return internals.count_transforms("Jvp") > 1


def vmapping() -> bool:
    return internals.count_transforms("Vmap") > 0


def concrete(tensor: Tensor) -> Tensor:
    """Return the values beneath any torch.func wrappers, for checks that branch on data."""
    return internals.unwrapped(tensor)


def must_stay_in_graph() -> bool:
    """Whether a graph is being recorded that may not break. One that may is better off with the whole solve.

    Under a torch.func transform or forward mode, the operator's derivatives would be missing.
    """
    if torch.compiler.is_dynamo_compiling():
        return internals.compiling_one_graph() and not in_transform()
    return capturing() and not in_transform()


def may_be_differentiated(*tensors: Tensor | None) -> bool:
    """Whether a derivative in one of these may be asked for, now or when a saved graph runs."""
    if torch.compiler.is_exporting() or torch.jit.is_tracing():
        return not exporting_to_onnx()
    return in_transform() or needs_gradient(*tensors)


@cache
def has_double(device: torch.device) -> bool:
    """Whether the device has float64, which Apple's GPUs lack."""
    try:
        torch.zeros(1, dtype=torch.float64, device=device)
    except TypeError:
        return False
    return True


def autocasting(device: torch.device) -> bool:
    # The compiler of torch 2.8 cannot trace the question, so it is not asked of the usual devices.
    is_available = device.type in ("cpu", "cuda") or torch.amp.is_autocast_available(device.type)
    return is_available and torch.is_autocast_enabled(device.type)


def full_precision(device: torch.device) -> AbstractContextManager[Any]:
    """Return a context without autocast, in which A's device is the default one if the user set another."""
    if not capturing() and internals.may_have_default_device() and torch.get_default_device() != device:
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
        if internals.compiler_is_loaded():
            # The compiler may be running a frame above this one, and would then enter the function.
            return disabled()(*arguments, **keywords)
        return function(*arguments, **keywords)

    return call  # type: ignore[return-value]
