"""Parameters that DistributedDataParallel replicates.

It averages the gradient over the ranks, but not the loss. With the loss averaged too, every rank sees the
same function, and so makes the same trials in the line search.
"""

import gc
import weakref
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import cache

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.modules.module import register_module_module_registration_hook
from torch.nn.parallel import DistributedDataParallel

from nfnet.errors import InputError
from nfnet.torch_support.internals import callers
from nfnet.torch_support.modes import uncompiled


class Replicas:
    """For one step, the ranks with which the closure's gradient is averaged.

    A process group alone does not show that there are any, since each rank may have a problem of its own.
    What shows it is that the closure runs a DistributedDataParallel that holds one of the parameters.
    """

    def __init__(self, params: Sequence[Tensor]) -> None:
        self._holders = _holders(params)
        self._used: list[DistributedDataParallel] = []
        self._state_checksum = 0

    @contextmanager
    def watch(self, state: Mapping[str, object]) -> Iterator[None]:
        """Note the wrappers that run during the step, which all ranks must begin in the same `state`."""
        with ExitStack() as hooks:
            if self._holders:
                numbers = {key: value for key, value in state.items() if not isinstance(value, Tensor)}
                self._state_checksum = zlib.crc32(repr(sorted(numbers.items())).encode())
                # Lightning's manual optimization takes the whole step inside the wrapper's forward pass.
                self._note_running()
            for wrapper in self._holders:
                hooks.enter_context(wrapper.module.register_forward_pre_hook(self._note_running))
            yield

    @uncompiled
    def _note_running(self, *_: object) -> None:
        for wrapper in callers(DistributedDataParallel):
            averages_gradient = wrapper in self._holders and wrapper.require_backward_grad_sync
            if averages_gradient and wrapper not in self._used:
                self._used.append(wrapper)

    def mean(self, loss: Tensor | float, x: Callable[[], Tensor], descent: Tensor) -> Tensor | float:
        """Return the mean of the ranks' losses. All ranks must have the same `x()` and `descent`."""
        if not self._used:
            return loss
        group = self._group()
        shared = {
            "the parameters": _checksum(x()),
            "the gradient": _checksum(descent),
            "the optimizer's state": self._state_checksum,
        }
        own = torch.tensor([float(loss), *shared.values()], dtype=torch.float64, device=descent.device)
        rows = [torch.empty_like(own) for _ in range(group.size())]
        dist.all_gather(rows, own, group)
        gathered = torch.stack(rows).mT.tolist()
        losses = gathered[0]
        for name, values in zip(shared, gathered[1:], strict=True):
            if len(set(values)) > 1:
                raise InputError(
                    f"the ranks of DistributedDataParallel differ in {name}, so they cannot share a line "
                    "search; put every optimized parameter in the wrapped model, and give all ranks the same "
                    "options, rules, checkpoint and number of threads"
                )
        mean = sum(losses) / len(losses)
        return loss.new_full(loss.shape, mean) if isinstance(loss, Tensor) else mean

    def _group(self) -> "dist.ProcessGroup":
        """Return the process group that all wrappers of this step have in common."""
        for wrapper in self._used:
            _refuse_join(wrapper)
        groups = [wrapper.process_group for wrapper in self._used]
        if len({tuple(dist.get_process_group_ranks(group)) for group in groups}) > 1:
            raise InputError(
                "the parameters are replicated over different sets of ranks; give each "
                "DistributedDataParallel the same process group, or an optimizer of its own"
            )
        return groups[0]


def _refuse_join(wrapper: DistributedDataParallel) -> None:
    # Imported here, since a torch without distributed support may lack what it needs.
    from torch.distributed.algorithms.join import Join

    notice = Join.notify_join_context(wrapper)  # This does nothing unless the wrapper was given to a Join.
    if notice is not None:
        notice.wait()
        raise InputError(
            "a rank that has joined cannot take part in the line search; wrap the model in a "
            "DistributedDataParallel without join(), and take the same number of steps on all ranks"
        )


def _checksum(column: Tensor) -> int:
    """Return the sum of the bits, small enough to travel as a float64."""
    return int(column.flatten().view(torch.int32).sum(dtype=torch.int64)) % 2**52


def _holders(params: Sequence[Tensor]) -> list[DistributedDataParallel]:
    """Return the wrappers that replicate any of `params` on another rank."""
    if not (dist.is_available() and dist.is_initialized()):
        return []
    own = {id(p) for p in params}
    return [
        wrapper
        for wrapper in _wrappers()
        if any(id(p) in own for p in wrapper.parameters()) and wrapper.process_group.size() > 1
    ]


@cache
def _wrappers() -> "weakref.WeakSet[DistributedDataParallel]":
    """Return every DistributedDataParallel in this process, since a parameter does not lead to its wrapper.

    One search finds those that exist, and a hook adds those that are built later. A hook on the forward pass
    of all modules would be simpler, but it would change what torch.compile makes of them.
    """
    found = weakref.WeakSet(
        each for each in gc.get_objects() if issubclass(type(each), DistributedDataParallel)
    )

    def add(parent: nn.Module, *_: object) -> None:
        if isinstance(parent, DistributedDataParallel):
            found.add(parent)

    register_module_module_registration_hook(add)
    return found
