"""Matrices that are known only by their products."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nfnet.errors import InputError
from nfnet.operators.adjoint import derived_adjoint
from nfnet.operators.base import Matrix, column_squares, squared
from nfnet.operators.operator import Operator, Product, array_call, checked_call
from nfnet.operators.probes import seeded_normal
from nfnet.operators.sensitivity import Linear, Sensitivity
from nfnet.torch_support.lazy import cached_property
from nfnet.torch_support.modes import needs_gradient, transformed

_PROBES = 32  # estimate a squared column norm to about 25%, which is enough for scaling
_FEWEST_PROBES = 8
_LARGEST_NOISE = 1e3  # the factor by which so few may miss one norm of a million
_ROUNDINGS = 16  # of the largest entry, below which a column may be no more than rounding
_ROW_PROBES = 8  # tell a row's size to within a factor of 4


def _shrunk(first: Any, second: Any) -> Tensor:
    """The sum of two rough halves, drawn toward the mean as far as their disagreement explains its spread.

    Without that, the noise of a few probes would make even columns look uneven.
    """
    total = first + second
    with torch.no_grad():
        live = (first > 0) & (second > 0)

        def mean(v: Tensor) -> Tensor:
            return torch.where(live, v, 0.0).sum(-2, keepdim=True) / live.sum(-2, keepdim=True).clamp_min(1)

        away = total.log() - mean(total.log())
        share = (mean((first / second).log().square()) / 4 / mean(away.square())).nan_to_num(0.0).clamp_max(1)
        shift = (share * away).clamp(-math.log(_LARGEST_NOISE), math.log(_LARGEST_NOISE))
    return total * torch.where(live, -shift, 0.0).exp()


@dataclass
class MatrixFree(Matrix):
    """diag(rows) · operator · diag(columns), or its adjoint. Only `rows` may differ between members."""

    operator: Operator
    native: torch.dtype
    dtype: torch.dtype
    device: torch.device
    rows: Tensor
    columns: Tensor | None = None
    flipped: bool = False
    probes: int = _PROBES

    def __post_init__(self) -> None:
        self.shape = self.operator.shape[::-1] if self.flipped else self.operator.shape
        self.members = len(self.rows)
        self.source = self.operator.matvec, self.operator.rmatvec
        self.parameters = (self.rows, *self.operator.parameters)

    @classmethod
    def of(cls, operator: Operator, dtype: torch.dtype, device: torch.device) -> "MatrixFree":
        return cls(operator, dtype, dtype, device, torch.ones(1, 1, 1, dtype=dtype.to_real(), device=device))

    def _function(self, adjoint: bool) -> tuple[str, Product, tuple[int, ...], tuple[int, ...]]:
        """With its name, and the shapes that it takes and gives."""
        operator = self.operator
        long, short = operator.shapes or [(size,) for size in operator.shape]
        if adjoint:
            return "rmatvec", operator.rmatvec or self._derived, long, short
        return "matvec", operator.matvec, short, long

    def on_arrays(self, adjoint: bool) -> Callable[[np.ndarray], np.ndarray] | None:
        """The product with one vector on the CPU, at little cost beside the user's; None if it is scaled."""
        if self.flipped or self.columns is not None or self.dtype != self.native or (self.rows != 1).any():
            return None
        name, product, given, result = self._function(adjoint)
        if self.operator.batched:
            given, result = (1, *given), (1, *result)
        return array_call(name, product, given, result)

    def _raw(self, block: Tensor, adjoint: bool) -> Tensor:
        """The user's product, unscaled. Where autograd cannot follow it, the adjoint is its derivative."""
        if not needs_gradient(block):
            return self._applied(block, adjoint)
        with suppress(RuntimeError):  # any other cause is raised again below
            if (product := self._applied(block, adjoint)).requires_grad:
                return product
        return Linear.apply(self._raw, adjoint, block)

    def _applied(self, block: Tensor, adjoint: bool) -> Tensor:
        if block.is_complex() and not self.native.is_complex:
            return torch.complex(self._applied(block.real, adjoint), self._applied(block.imag, adjoint))
        (name, product, given, result), (members, _, k) = self._function(adjoint), block.shape
        if members * k == 0:
            return block.new_zeros(members, math.prod(result), k)
        vectors = block.mT.reshape(members * k, *given)
        if self.operator.batched:
            products = checked_call(name, product, vectors, (len(vectors), *result))
        else:
            products = torch.stack([checked_call(name, product, vector, result) for vector in vectors])
        return products.reshape(members, k, math.prod(result)).mT.contiguous()

    def _derived(self, y: Tensor) -> Tensor:
        operator = self.operator
        shape = operator.shapes[1] if operator.shapes else operator.shape[1:]
        return derived_adjoint(operator.matvec, y, (len(y), *shape) if operator.batched else shape)

    def _product(self, block: Tensor, adjoint: bool) -> Tensor:
        first, last = (self.rows, self.columns) if adjoint else (self.columns, self.rows)
        product = self._raw(block if first is None else block * first, adjoint)
        return product if last is None else product * last

    def matvec(self, x: Tensor) -> Tensor:
        return self._product(x, self.flipped)

    def rmatvec(self, y: Tensor) -> Tensor:
        return self._product(y, not self.flipped)

    def adjoint(self) -> "MatrixFree":
        return replace(self, flipped=not self.flipped)

    def with_parameters(self, parameters: Sequence[Tensor]) -> "MatrixFree":
        return replace(self, rows=parameters[0])  # the user's functions keep reading their own tensors

    def for_steps(self, steps: int | None) -> "MatrixFree":
        if steps is None or min(self.shape) <= _PROBES:
            return self
        return replace(self, probes=min(_PROBES, max(_FEWEST_PROBES, steps // 8 * 2)))

    def to(self, dtype: torch.dtype) -> "MatrixFree":
        return replace(self, dtype=dtype)

    def scaled(self, rows: Tensor | None, columns: Tensor | None = None) -> "MatrixFree":
        if self.flipped:
            rows, columns = columns, rows
        if columns is not None and self.columns is not None:
            columns = columns * self.columns
        return replace(
            self,
            rows=self.rows if rows is None else self.rows * rows,
            columns=self.columns if columns is None else columns,
        )

    def gradients(self, left: Tensor, right: Tensor) -> tuple[Tensor | None, ...]:
        for_rows = None
        if self.rows.requires_grad:
            for_rows = (left.conj() * self._raw(right, False)).real.sum_to_size(self.rows.shape)
        wanted = [p for p in self.operator.parameters if p.requires_grad]
        found = iter(
            Sensitivity.apply(lambda v: self._raw(v, False), left * self.rows, right, *wanted)
            if wanted
            else ()
        )
        return for_rows, *(next(found) if p.requires_grad else None for p in self.operator.parameters)

    def _probes(self, size: int, count: int) -> Tensor:
        """Columns P with P Pᴴ = I, exactly if there are few rows and else on average."""
        if size <= count:
            return torch.eye(size, dtype=self.dtype, device=self.device)[None]
        signs = seeded_normal((1, size, count), self.rows.dtype, self.device).sign()
        return signs.to(self.dtype) / count**0.5

    def _row_sizes(self) -> Tensor:
        """From products with random vectors. A row that is lost in their rounding counts as large."""
        real = self.rows.dtype
        probes = seeded_normal((1, self.shape[1], _ROW_PROBES), real, self.device, 3).to(self.dtype)
        sizes = self.rows.new_zeros(self.members, self.shape[0], 1)
        for pair in probes.split(2, -1):
            first, second, both = self.matvec(torch.cat([pair, pair.sum(-1, keepdim=True)], -1)).split(1, -1)
            noise = (both - first - second).abs() / (8 * torch.finfo(real).eps)
            sizes += torch.maximum(first.abs() + second.abs() + both.abs(), noise)
        return sizes / (1.5 * _ROW_PROBES)

    def squared_column_norms(self, rows: Tensor | None = None) -> Tensor:
        if rows is not None:
            return self.scaled(rows).squared_column_norms()
        probes = self._probes(self.shape[0], self.probes)
        if self.shape[0] > _PROBES:  # signs alone can cancel exactly in a column of two equal entries
            probes = probes * (1 + seeded_normal(probes.shape, self.rows.dtype, self.device, 1) / 8)
        parts = (squared(self.rmatvec(probe)) for probe in probes.split(1, -1))
        if self.probes == _PROBES:
            return sum(parts)  # type: ignore[return-value]
        return _shrunk(sum(islice(parts, self.probes // 2)), sum(parts))

    def weighted_column_squares(self, weights: Tensor) -> Tensor:
        probes = self._probes(self.shape[0], self.probes).expand(self.members, -1, -1)
        return (self.rmatvec(probes).conj() * self.rmatvec(weights * probes)).real.sum(-1, keepdim=True)

    def diagonal(self) -> Tensor:
        if self.shape[0] <= _PROBES:
            return super().diagonal()
        return self.squared_column_norms().sqrt()  # as good a scale, and never negative

    def largest(self) -> Tensor:
        if 0 in self.shape:
            return self.rows.new_zeros(self.members, 1, 1)
        sample = (
            self._sample * self.rows if self.columns is None and not self.flipped else self.signature()[0]
        )
        return sample.abs().amax((1, 2), keepdim=True)

    @cached_property
    def _sample(self) -> Tensor:
        with torch.no_grad():
            return self._raw(seeded_normal((1, self.operator.shape[1], 1), self.dtype, self.device), False)

    def dense(self) -> Tensor:
        m, n = self.shape
        if n <= m:
            entries = self.matvec(self._probes(n, n))
        else:
            entries = self.rmatvec(self._probes(m, m)).mH.resolve_conj()
        return self._without_rounding_columns(entries)

    def _without_rounding_columns(self, entries: Tensor) -> Tensor:
        """Zero the columns that are only rounding, as an FFT leaves for an unknown that no equation sees.

        The test of rank would scale them up. Unlike a column in small units, they do not repeat in Aᴴ y.
        """
        if entries.numel() == 0:
            return entries
        values = entries.detach()
        sizes = values.abs().amax(1, keepdim=True)
        rounding = _ROUNDINGS * torch.finfo(self.native).eps * sizes.amax(2, keepdim=True)
        tiny = (sizes > 0) & (sizes < rounding)
        if not (transformed() or tiny.any()):
            return entries
        y = seeded_normal((1, self.shape[0], _ROW_PROBES), self.dtype, self.device)
        gaps = (self.rmatvec(y).detach() - values.mH @ y).abs().amax(2, keepdim=True).mT
        return entries - values * (tiny & (gaps > sizes / 4))

    def signature(self) -> tuple[Tensor, ...]:
        product = self.matvec(seeded_normal((1, self.shape[1], 1), self.dtype, self.device))
        return product, *self.parameters

    def remember(self) -> Callable[[], None]:
        before = self._reading()

        def verify() -> None:
            now = self._reading()
            if before[1] != now[1] or not torch.allclose(
                before[0], now[0], 0, 1e-4 * float(before[0].abs().sum()) / max(1, before[0].numel())
            ):
                raise RuntimeError(
                    "the Operator's matvec reads other tensors now than it did in the forward pass, so its "
                    "gradients would be wrong: bind them when you build it, as in lambda x, w=w: w @ x"
                )

        return verify

    def _reading(self) -> tuple[Tensor, list[bool]]:
        """A product, and which parameters went into it."""
        wanted = [p for p in self.operator.parameters if p.requires_grad]
        with torch.enable_grad():
            product = self._raw(
                seeded_normal((1, self.operator.shape[1], 1), self.native, self.device), False
            )
            if not (wanted and product.requires_grad):
                return product.detach(), []
            reached = torch.autograd.grad(product.real.sum(), wanted, retain_graph=True, allow_unused=True)
        return product.detach(), [gradient is not None for gradient in reached]

    def check(self, batch: Sequence[int]) -> None:
        x, y = (
            seeded_normal((1, n, 1), self.dtype, self.device, i)
            for i, n in enumerate(self.operator.shape[::-1])
        )
        product = self._sample
        if not product.isfinite().all():
            raise InputError(
                f"A's matvec gave NaN or infinity in row {int((~product.isfinite()).nonzero()[0, 1])} for a "
                "finite vector: check the Operator's function and its parameters"
            )
        size = product.abs().max().clamp_min(torch.finfo(self.dtype).tiny) if product.numel() else 1.0
        product, back = product / size, self._raw(y, True) / size
        mismatch = ((y.conj() * product).sum() - (back.conj() * x).sum()).abs()
        typical = (column_squares(product) + column_squares(back)).sqrt().squeeze()
        if not mismatch <= torch.finfo(self.dtype).eps ** 0.6 * 16 * typical:
            if self.operator.rmatvec is None:
                raise InputError(
                    "A's matvec is not linear: move any bias or constant into b, and drop activations"
                )
            raise InputError(
                f"A's rmatvec is not the adjoint of its matvec: ⟨y, A x⟩ and ⟨Aᴴy, x⟩ differ by "
                f"{float(mismatch / typical):.1e} of their size. Check that matvec is linear and that "
                "rmatvec conjugates and transposes. Without an rmatvec, matvec must be in torch or Hermitian"
            )
