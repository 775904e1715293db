"""Buffers that survive the averaging of a model's weights.

`AveragedModel(use_buffers=True)` does arithmetic on every buffer. That fails for bools, and it turns an
infinite bound into NaN. Both must remain buffers all the same, or DistributedDataParallel would not give
every rank the same ones.
"""

import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from nfnet.torch_support.internals import own_buffers

# A flag is kept as one of the float32 numbers 0x40008000 and 0x40018000. They differ in one byte, which can
# therefore be viewed as the bool. The 0x8000 below that byte takes up the rounding of an average.
_FALSE = 2 + 1 / 128
_TRUE = 2 + 3 / 128
_FLAG_BYTE = 2 if sys.byteorder == "little" else 1


class Flags:
    """A bool tensor of an `Averageable` module, which is a writable view of a float buffer of that name."""

    def __set_name__(self, owner: type["Averageable"], name: str) -> None:
        self.name = name
        owner._flag_names = (*owner._flag_names, name)

    def __get__(self, module: nn.Module | None, owner: type | None = None) -> Tensor:
        if module is None:
            return self  # type: ignore[return-value]
        stored = own_buffers(module).get(self.name)
        if stored is None:
            raise AttributeError(self.name)
        if stored.dtype == torch.bool:
            return stored
        return stored.unsqueeze(-1).view(torch.bool)[..., _FLAG_BYTE]

    def __set__(self, module: nn.Module, flags: Tensor) -> None:
        own_buffers(module)[self.name] = _as_numbers(flags)


class Averageable(nn.Module):
    """A module with `Flags`, or with bounds that may be infinite. Its `state_dict` holds both as such."""

    _flag_names: ClassVar[tuple[str, ...]] = ()
    #: For each bound, the infinity that its entries may take.
    _infinities: ClassVar[Mapping[str, float]] = {}

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self._flag_names:  # nn.Module would store the bools as they are.
            object.__setattr__(self, name, value)
        else:
            super().__setattr__(name, value)

    def _read_flags(self, name: str) -> Tensor:
        """The flags, by a comparison that every tracer and exporter can follow."""
        stored = own_buffers(self)[name]
        if stored.dtype == torch.bool:  # as under `functional_call` with a `state_dict`
            return stored
        return stored >= (_FALSE + _TRUE) / 2

    def _read_bound(self, name: str) -> Any:
        """The bound, with infinity where an average has left ∞ - ∞ in its buffer."""
        bound = getattr(self, name)
        if name not in own_buffers(self) or bound is None or not bound.is_floating_point():
            return bound
        return bound.masked_fill(bound.isnan(), self._infinities[name])

    @contextmanager
    def _flags_as_bools(self) -> Iterator[None]:
        """Make the flags bool buffers for a while, so that torch converts and loads them as such."""
        buffers = own_buffers(self)
        numbers = {name: buffers[name] for name in self._flag_names}
        bools = {name: self._read_flags(name) for name in self._flag_names}
        buffers.update(bools)
        try:
            yield
        finally:
            for name in self._flag_names:
                if buffers[name] is not bools[name]:
                    setattr(self, name, self._read_flags(name))
                    continue
                buffers[name] = numbers[name]  # The buffer keeps its identity, as torch's own do.
                if not (bools[name].is_meta or torch.equal(bools[name], self._read_flags(name))):
                    getattr(self, name).copy_(bools[name])

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        with self._flags_as_bools():
            return super()._apply(fn, recurse)

    def _load_from_state_dict(self, *arguments: Any) -> None:
        with self._flags_as_bools():
            super()._load_from_state_dict(*arguments)

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if keep_vars:  # Tracers recognize a buffer by its identity.
            return
        for name in self._flag_names:
            destination[prefix + name] = self._read_flags(name)
        for name in self._infinities:
            if prefix + name in destination:
                destination[prefix + name] = self._read_bound(name).detach()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for name in self._flag_names:
            if own_buffers(self)[name].dtype == torch.bool:  # An earlier release pickled them so.
                setattr(self, name, own_buffers(self)[name])


def as_floating(values: Tensor) -> Tensor:
    """Integers and bools as equal floats, since an average of integers is truncated."""
    if values.is_floating_point() or values.is_complex():
        return values
    single = values.to(torch.float32)
    if values.is_meta or values.layout != torch.strided or torch.equal(single.to(values.dtype), values):
        return single
    return values.to(torch.float64)


def _as_numbers(flags: Tensor) -> Tensor:
    return _FALSE + (_TRUE - _FALSE) * flags.bool().to(torch.float32)
