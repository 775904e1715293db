"""The stored entries of a torch sparse tensor, with derivatives that torch's own accessors lack.

torch passes no second derivative through `sparse_coo_tensor` or a compressed tensor's `values()`, and the
backward of `sparse_csr_tensor` makes the gradient dense before it picks the entries out.
"""

import warnings
from typing import Any

import torch
from torch import Tensor

from nfnet.torch_support import internals

_LARGEST_DENSE_DETOUR = 2**22  # entries


def compressed_indices(A: Tensor) -> tuple[Tensor, Tensor]:
    if A.layout == torch.sparse_csr:
        return A.crow_indices(), A.col_indices()
    return A.ccol_indices(), A.row_indices()


def coordinates(A: Tensor) -> Tensor:
    """The indices of every stored entry in the order of storage, as ``(A.ndim, entries)``."""
    if A.layout == torch.sparse_coo:
        return internals.coo_indices(A)
    pointers, indices = compressed_indices(A)
    lines = torch.repeat_interleave(pointers.diff().reshape(-1).long())
    *outer, major = torch.unravel_index(lines, (*A.shape[:-2], pointers.shape[-1] - 1))
    minor = indices.reshape(-1).long()
    return torch.stack([*outer, major, minor] if A.layout == torch.sparse_csr else [*outer, minor, major])


def stored_values(A: Tensor) -> Tensor:
    """The entries in the order of storage, flattened. Duplicates are not merged."""
    if not (A.requires_grad and torch.is_grad_enabled()):
        return _raw_values(A).reshape(-1)
    maker: Any = A.grad_fn
    name = type(maker).__name__
    if name.startswith("SparseCompressedTensorBackward") and A.numel() > _LARGEST_DENSE_DETOUR:
        source = internals.saved_values(maker)
        if source is not None:
            return source.reshape(-1).to(A.dtype)  # straight from the tensor that A was built on
    if name.startswith(("SparseCompressedTensorBackward", "SparseCooTensor")) and not maker.metadata.get(
        "nfnet"
    ):
        maker.metadata["nfnet"] = True
        notes = maker.metadata

        def keep_graph(inputs: tuple[Tensor, ...], outputs: tuple[Tensor, ...]) -> tuple[Tensor, ...] | None:
            structure = notes.pop("nfnet structure", None)
            if structure is None or inputs[-1] is None:
                return None
            return *inputs[:-1], _Gather.apply(outputs[0], structure).reshape(inputs[-1].shape)

        maker.register_hook(keep_graph)
    return _Values.apply(A)


def _raw_values(A: Tensor) -> Tensor:
    A = A.detach()
    values = internals.coo_values(A) if A.layout == torch.sparse_coo else A.values()
    return values.detach()


def _keys(A: Tensor) -> Tensor:
    keys, *rest = coordinates(A)
    for size, index in zip(A.shape[1:], rest, strict=True):
        keys = keys * size + index
    return keys


def _with_values(structure: Tensor, values: Tensor) -> Tensor:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # torch calls its sparse layouts beta
        values = values.resolve_conj().reshape(_raw_values(structure).shape).contiguous()
        if structure.layout == torch.sparse_coo:
            return torch.sparse_coo_tensor(
                coordinates(structure), values, structure.shape, is_coalesced=structure.is_coalesced()
            )
        return torch.sparse_compressed_tensor(
            *compressed_indices(structure), values, structure.shape, layout=structure.layout
        )


class _Values(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, A: Tensor) -> Tensor:
        ctx.save_for_backward(A.detach())  # which is freed with the graph's other tensors
        return _raw_values(A).reshape(-1).clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        (structure,), maker = ctx.saved_tensors, ctx.next_functions[0][0]
        if torch.is_grad_enabled() and maker.metadata.get("nfnet"):
            maker.metadata["nfnet structure"] = structure  # for `keep_graph`, which runs next
        if structure.layout != torch.sparse_coo or not structure.is_coalesced():
            # Duplicates of an entry each get its whole gradient, and the matrix's gradient holds it once.
            _, places, counts = torch.unique(_keys(structure), return_inverse=True, return_counts=True)
            gradient = gradient / counts[places]
        return _Scatter.apply(gradient, structure)


class _Scatter(torch.autograd.Function):
    """The sparse tensor with these values at the structure's entries."""

    @staticmethod
    def forward(ctx: Any, values: Tensor, structure: Tensor) -> Tensor:
        ctx.structure = structure
        result = _with_values(structure, values)
        return result.coalesce() if result.layout == torch.sparse_coo else result

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return _Gather.apply(gradient, ctx.structure), None


class _Gather(torch.autograd.Function):
    """A tensor's values at the structure's entries: the adjoint of `_Scatter`."""

    @staticmethod
    def forward(ctx: Any, source: Tensor, structure: Tensor) -> Tensor:
        ctx.structure, ctx.dense = structure, source.layout == torch.strided
        if ctx.dense:
            return source[tuple(coordinates(structure))]
        wanted, values = _keys(structure), _raw_values(source).reshape(-1)
        keys, places = torch.unique(torch.cat([wanted, _keys(source)]), return_inverse=True)
        return values.new_zeros(len(keys)).index_add(0, places[len(wanted) :], values)[places[: len(wanted)]]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        result = _Scatter.apply(gradient, ctx.structure)
        return result.to_dense() if ctx.dense else result, None
