"""Buffers that survive the averaging of a model's weights.

`AveragedModel(use_buffers=True)` does arithmetic on every buffer. That fails for bools, and it turns an
infinite bound into NaN. Both must remain buffers all the same, or DistributedDataParallel would not give
every rank the same ones.
"""

import sys
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

# A flag is kept as one of the float32 numbers 0x40008000 and 0x40018000. They differ in one byte, which can
# therefore be viewed as the bool. The 0x8000 below that byte takes up the rounding of an average.
_FALSE = 2 + 1 / 128
_TRUE = 2 + 3 / 128
_FLAG_BYTE = 2 if sys.byteorder == "little" else 1


class Flags:
    """A bool tensor of an `Averageable` module, which is a writable view of a float buffer."""

    def __set_name__(self, owner: type["Averageable"], name: str) -> None:
        self.buffer = _buffer_name(name)
        owner._flag_names = (*owner._flag_names, name)

    def __get__(self, module: nn.Module | None, owner: type | None = None) -> Tensor:
        if module is None:
            return self  # type: ignore[return-value]
        numbers: Tensor = getattr(module, self.buffer)
        return numbers.unsqueeze(-1).view(torch.bool)[..., _FLAG_BYTE]

    def __set__(self, module: nn.Module, flags: Tensor) -> None:
        module.register_buffer(self.buffer, _as_numbers(flags), persistent=False)


class Averageable(nn.Module):
    """A module with `Flags`, or with bounds that may be infinite. Its `state_dict` holds both as such."""

    _flag_names: ClassVar[tuple[str, ...]] = ()
    #: For each bound, the infinity that its entries may take.
    _infinities: ClassVar[Mapping[str, float]] = {}

    def _read_flags(self, name: str) -> Tensor:
        """A copy of the flags, made by a comparison that every tracer and exporter can follow."""
        numbers: Tensor = getattr(self, _buffer_name(name))
        return numbers >= (_FALSE + _TRUE) / 2

    def _read_bound(self, name: str) -> Any:
        """The bound, with infinity where an average has left ∞ - ∞ in its buffer."""
        bound = getattr(self, name)
        if name not in self._buffers or bound is None or not bound.is_floating_point():
            return bound
        return bound.masked_fill(bound.isnan(), self._infinities[name])

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Flags are converted as bools, so that their buffers stay in float32."""
        buffers = {name: self._buffers[_buffer_name(name)] for name in self._flag_names}
        flags = {name: self._read_flags(name) for name in self._flag_names}
        super()._apply(fn, recurse)
        for name in self._flag_names:
            if self._buffers[_buffer_name(name)] is not buffers[name]:
                setattr(self, name, fn(flags[name]))
        return self

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        for name in self._flag_names:
            destination[prefix + name] = self._read_flags(name)
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if keep_vars:  # Tracers recognize a buffer by its identity.
            return
        for name in self._infinities:
            if prefix + name in destination:
                destination[prefix + name] = self._read_bound(name).detach()

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, local_metadata: dict[str, Any], *others: Any
    ) -> None:
        """The flags are bool buffers while torch loads them, so that it checks them as usual."""
        for name in self._flag_names:
            self._buffers[name] = self._read_flags(name)
        super()._load_from_state_dict(state_dict, prefix, local_metadata, *others)
        for name in self._flag_names:
            loaded = self._buffers.pop(name)
            if local_metadata.get("assign_to_params_buffers"):
                setattr(self, name, loaded)
            else:
                getattr(self, name).copy_(loaded)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for name in self._flag_names:
            if name in self._buffers:  # An earlier release pickled the flags as a bool buffer.
                setattr(self, name, self._buffers.pop(name))


def as_floating(values: Tensor) -> Tensor:
    """Integers and bools as equal floats, since an average of integers is truncated."""
    if values.is_floating_point() or values.is_complex():
        return values
    single = values.to(torch.float32)
    if values.is_meta or values.layout != torch.strided or torch.equal(single.to(values.dtype), values):
        return single
    return values.to(torch.float64)


def _buffer_name(name: str) -> str:
    return f"_{name}_as_numbers"


def _as_numbers(flags: Tensor) -> Tensor:
    return _FALSE + (_TRUE - _FALSE) * flags.bool().to(torch.float32)
