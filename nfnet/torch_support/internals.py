"""Every use of torch's private API, each with what happens in a version of torch that lacks it.

Call these as ``internals.name(...)``, so that the tests can put a fall-back in a function's place.
"""

import inspect
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, nullcontext
from operator import attrgetter
from typing import Any, NoReturn, TypeVar, cast

import torch
from torch import Tensor
from torch.autograd import forward_ad

Function = TypeVar("Function", bound=Callable[..., Any])
Caller = TypeVar("Caller")

#: This names, for each function here, the one that takes its place where torch lacks a name that it needs.
FALL_BACKS: dict[str, Callable[..., Any]] = {}


def _needs(*names: str, otherwise: Callable[..., Any]) -> Callable[[Function], Function]:
    """Use the decorated function if torch has all of these dotted names, and else the fall-back."""

    def choose(function: Function) -> Function:
        FALL_BACKS[function.__name__] = otherwise
        try:
            attrgetter(*names)(torch)
        except AttributeError:
            return cast(Function, otherwise)
        return function

    return choose


def _refusal(feature: str, remedy: str) -> Callable[..., NoReturn]:
    """Return a fall-back that raises, for a feature that cannot work without the private name."""

    def refuse(*_: object) -> NoReturn:
        raise NotImplementedError(
            f"nfnet does not support {feature} with torch {torch.__version__}, which has changed a private "
            f"function that this needs: {remedy}, or install the torch that scripts/requirements.txt names"
        )

    return refuse


# The transforms of torch.func, and forward mode.


class _WithoutTransformRules(torch.autograd.Function):
    """torch.func refuses a function of this form, as its documentation says."""

    @staticmethod
    def forward(ctx: Any) -> None:
        return None


def _probe_transforms() -> bool:
    """Detect a transform by whether torch refuses a function that has no rules for it."""
    try:
        _WithoutTransformRules.apply()
    except RuntimeError:
        return True
    return False


@_needs("_C._are_functorch_transforms_active", otherwise=_probe_transforms)
def in_func_transform() -> bool:
    """Tell whether a transform of torch.func is at work."""
    return torch._C._are_functorch_transforms_active()


def _probe_forward_mode() -> bool:
    """Detect forward mode by whether torch lets a dual tensor be made."""
    try:
        forward_ad.make_dual(torch.zeros(()), torch.zeros(()))
    except RuntimeError:
        return False
    return True


@_needs("autograd.forward_ad._current_level", otherwise=_probe_forward_mode)
def in_forward_mode() -> bool:
    """Tell whether tensors may carry tangents."""
    return forward_ad._current_level >= 0


def _no_transforms(kind: str) -> int:
    if in_func_transform():
        _refusal("this use of torch.func", "use backward or a batch")()
    return 0


@_needs("_C._functorch.get_interpreter_stack", "_C._functorch.TransformType", otherwise=_no_transforms)
def count_transforms(kind: str) -> int:
    """Count the transforms of this kind, "Jvp" or "Vmap", that enclose the caller."""
    wanted = getattr(torch._C._functorch.TransformType, kind)
    return sum(level.key() == wanted for level in torch._C._functorch.get_interpreter_stack() or [])


def _unwrapped_for_debugging(tensor: Tensor) -> Tensor:
    return torch.func.debug_unwrap(tensor)


@_needs(
    "_C._functorch.is_functorch_wrapped_tensor",
    "_C._functorch.get_unwrapped",
    otherwise=_unwrapped_for_debugging,
)
def unwrapped(tensor: Tensor) -> Tensor:
    """Return the values beneath any wrappers of torch.func."""
    while torch._C._functorch.is_functorch_wrapped_tensor(tensor):
        tensor = torch._C._functorch.get_unwrapped(tensor)
    return tensor


@_needs("_C._functorch.is_legacy_batchedtensor", otherwise=lambda tensor: False)
def is_vectorized(tensor: Tensor) -> bool:
    """Tell whether `vectorize=True` has batched this cotangent. Where it is unknown, torch raises later."""
    return torch._C._functorch.is_legacy_batchedtensor(tensor)


def _only_outside_transforms() -> AbstractContextManager[Any]:
    if in_func_transform():
        _refusal("loading its rules within torch.func", "run one solve outside the transform first")()
    return nullcontext()


@_needs("_C._DisableFuncTorch", otherwise=_only_outside_transforms)
def outside_transforms() -> AbstractContextManager[Any]:
    """Return a context in which new tensors belong to no transform, and so may outlive it."""
    return torch._C._DisableFuncTorch()


# Autograd and the dispatcher.


@_needs("_C._autograd._get_current_graph_task_keep_graph", otherwise=lambda: True)
def graph_is_retained() -> bool:
    """Tell whether the running backward pass may be repeated. A needless yes only holds memory longer."""
    return torch._C._autograd._get_current_graph_task_keep_graph()


@_needs("_C._len_torch_function_stack", otherwise=lambda: True)
def may_have_default_device() -> bool:
    """Return False if no default device is set. This is faster than `torch.get_default_device`."""
    return torch._C._len_torch_function_stack() > 0


#: torch's dispatcher switches these steps off while it runs a `torch.library` operator.
_SKIPPED_IN_OPERATORS = ("AutogradFunctionality", "ADInplaceOrView", "Conjugate", "Negative")


@_needs(
    "_C._SetExcludeDispatchKeyGuard",
    *(f"_C.DispatchKey.{key}" for key in _SKIPPED_IN_OPERATORS),
    otherwise=_refusal("a solve to convergence inside a graph", "leave out fullgraph=True, or use steps"),
)
def ordinary_dispatch() -> AbstractContextManager[Any]:
    """Return a context in which an operator's body has autograd and conjugated views, as other code has."""
    guards = ExitStack()
    for key in _SKIPPED_IN_OPERATORS:
        guards.enter_context(torch._C._SetExcludeDispatchKeyGuard(getattr(torch._C.DispatchKey, key), False))
    return guards


# The compiler, whose names cannot be checked ahead, since importing it takes a second.


def compiler_is_loaded() -> bool:
    return "torch._dynamo" in sys.modules


def compiling_one_graph() -> bool:
    """Tell whether the graph that torch.compile is recording may not break.

    Where that is unknown, the solve breaks the graph, and under `fullgraph=True` torch says so.
    """
    try:
        from torch._dynamo.symbolic_convert import InstructionTranslator

        return InstructionTranslator.current_tx().one_graph
    except (ImportError, AttributeError):
        return False


# This is what `torch.compiler.assume_constant_result` does, without importing the compiler.
vars(compiling_one_graph)["_dynamo_marked_constant"] = True


# Modules, and torch's own objects. These names cannot be checked ahead, so the tests use each of them.
# `fuzzy.buffers` also overrides the hooks by which nn.Module converts, saves and loads its tensors.


def own_buffers(module: torch.nn.Module) -> dict[str, Any]:
    """Return the dictionary in which a module keeps its buffers."""
    return module._buffers


def callers(kind: type[Caller]) -> Iterator[Caller]:
    """Yield the instances of `kind` with a method on this thread's stack, innermost first.

    Some of torch's tools, such as a GradScaler, show themselves in no other way.
    """
    frame = inspect.currentframe()
    while frame is not None:
        # Reading a frame's locals keeps them alive, so only the frames of torch's own module are read.
        if frame.f_globals.get("__name__") == kind.__module__:
            owner = frame.f_locals.get("self")
            if isinstance(owner, kind):
                yield owner
        frame = frame.f_back


# Sparse tensors, and threads.

_NO_RAW_COO = _refusal("sparse COO tensors", "convert them with to_sparse_csr()")


@_needs("Tensor._indices", otherwise=_NO_RAW_COO)
def coo_indices(A: Tensor) -> Tensor:
    """Return the indices of a COO tensor as they are stored, duplicates included."""
    return A._indices()


@_needs("Tensor._values", otherwise=_NO_RAW_COO)
def coo_values(A: Tensor) -> Tensor:
    """Return the values that go with `coo_indices`."""
    return A._values()


def saved_values(node: torch.autograd.graph.Node) -> Tensor | None:
    """Return the values from which this node built a CSR or CSC tensor, or None if torch does not tell."""
    return getattr(node, "_saved_values", None)


@_needs("_C.__file__", otherwise=lambda: None)
def extension_path() -> str | None:
    """Return the file of torch's compiled core, which is linked to its OpenMP library."""
    return torch._C.__file__
