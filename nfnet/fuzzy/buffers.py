"""Buffers that survive the averaging of a model's weights.

torch's `AveragedModel(use_buffers=True)`, and Lightning's callbacks built on it, replace every buffer b by
b + t (new - b). Two kinds of buffer do not survive that. Both must remain buffers all the same, or an average
would not follow them and DistributedDataParallel would not give every rank the same ones.

An infinite bound becomes ∞ - ∞, which is NaN. So `Averageable._read_bound` reads NaN as that infinity.

Flags, such as `network.frozen`, are harder. Bools cannot be subtracted, and an average of integers is
truncated, so the buffer must hold floats. Yet users write `network.frozen[0] = True`, so the attribute must
be a bool tensor that shares the buffer's memory. A bool is one byte that is 0 or 1. So a flag is stored as
one of two float32 numbers that differ in just such a byte, and the attribute is a view of that byte:

    flag    number       its bytes, from the highest
    False   2 + 1/128    40 00 80 00
    True    2 + 3/128    40 01 80 00
                            ^^ the bool

Every float from 2 up to 2 + 2/128 has 00 there, and every one from there up to 2 + 4/128 has 01. Each number
lies in the middle of its interval. So rounding cannot flip a flag, and an average of both numbers reads as
the nearer one. The floats stay out of sight: a `state_dict` holds bools.
"""

import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, ClassVar, Self, overload

import torch
from torch import Tensor, nn

from nfnet.torch_support.internals import own_buffers

# These numbers stand for the flags, as the table above explains.
_FALSE = 2 + 1 / 128
_TRUE = 2 + 3 / 128
# The bool is at this place among a float's four bytes in memory.
_FLAG_BYTE = 2 if sys.byteorder == "little" else 1


class Flags:
    """A bool tensor of an `Averageable` module, which is a writable view of a float buffer of that name."""

    def __set_name__(self, owner: type["Averageable"], name: str) -> None:
        self.name = name
        owner._flag_names = (*owner._flag_names, name)

    @overload
    def __get__(self, module: None, owner: type) -> Self: ...

    @overload
    def __get__(self, module: nn.Module, owner: type | None = None) -> Tensor: ...

    def __get__(self, module: nn.Module | None, owner: type | None = None) -> Tensor | Self:
        if module is None:
            return self
        stored = own_buffers(module).get(self.name)
        if stored is None:
            raise AttributeError(self.name)
        if stored.dtype == torch.bool:
            return stored
        four_bytes = stored.unsqueeze(-1).view(torch.bool)
        return four_bytes[..., _FLAG_BYTE]

    def __set__(self, module: nn.Module, flags: Tensor) -> None:
        own_buffers(module)[self.name] = _FALSE + (_TRUE - _FALSE) * flags.bool().to(torch.float32)


class Averageable(nn.Module):
    """A module with `Flags`, or with bounds that may be infinite. Its `state_dict` holds both as such."""

    _flag_names: ClassVar[tuple[str, ...]] = ()
    #: This gives, for the name of each bound, the infinity that its entries may take.
    _infinities: ClassVar[Mapping[str, float]] = {}

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self._flag_names:  # nn.Module would store the bools as they are.
            object.__setattr__(self, name, value)
        else:
            super().__setattr__(name, value)

    def _read_flags(self, name: str) -> Tensor:
        """Return the flags by a comparison. Every tracer and exporter can follow that, unlike the view."""
        stored = own_buffers(self)[name]
        if stored.dtype == torch.bool:  # `functional_call` puts in the bools of a `state_dict`.
            return stored
        return stored >= (_FALSE + _TRUE) / 2

    def _read_bound(self, name: str) -> Any:
        """Return the bound, with infinity where an average has left ∞ - ∞ in its buffer."""
        bound = getattr(self, name)
        if name not in own_buffers(self) or bound is None or not bound.is_floating_point():
            return bound
        return bound.masked_fill(bound.isnan(), self._infinities[name])

    @contextmanager
    def _flags_as_bools(self) -> Iterator[None]:
        """Make the flags bool buffers for a while, so that torch converts and loads them as such.

        Otherwise `half()` would round the two numbers, and `load_state_dict` would copy 0 and 1 over them.
        """
        buffers = own_buffers(self)
        numbers = {name: buffers[name] for name in self._flag_names}
        bools = {name: self._read_flags(name) for name in self._flag_names}
        buffers.update(bools)
        try:
            yield
        finally:
            for name in self._flag_names:
                if buffers[name] is bools[name]:
                    self._restore_numbers(name, numbers[name], bools[name])
                else:  # torch has replaced the buffer, as it does on a move to another device.
                    setattr(self, name, self._read_flags(name))

    def _restore_numbers(self, name: str, numbers: Tensor, flags: Tensor) -> None:
        """Put the same float buffer back, so that views of it stay valid, and write changed flags into it."""
        own_buffers(self)[name] = numbers
        if not flags.is_meta and not torch.equal(flags, self._read_flags(name)):
            getattr(self, name).copy_(flags)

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
    """Convert integers and bools to equal floats, since an average of integers is truncated."""
    if values.is_floating_point() or values.is_complex():
        return values
    single = values.to(torch.float32)
    if values.is_meta or values.layout != torch.strided or torch.equal(single.to(values.dtype), values):
        return single
    return values.to(torch.float64)
