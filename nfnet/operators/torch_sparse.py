"""The stored entries of a torch sparse tensor, with derivatives that torch's own accessors lack.

torch passes no second derivative through `sparse_coo_tensor` or a compressed tensor's `values()`, and the
backward of `sparse_csr_tensor` makes the gradient dense before it picks the entries out.
"""

import warnings
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor

from nfnet.torch_support import internals

#: A CSR or CSC tensor with more entries than this, zeros included, is bypassed in the backward pass. Else
#: torch's dense gradient would take memory in proportion to m n. A smaller one keeps its place in the graph.
_LARGEST_DENSE_DETOUR = 2**22

# These are keys in the metadata of the autograd node that built a sparse tensor.
_HAS_HOOK = "nfnet"
_STRUCTURE = "nfnet structure"


def compressed_indices(A: Tensor) -> tuple[Tensor, Tensor]:
    """Return the pointers and the indices of a CSR or CSC tensor."""
    if A.layout == torch.sparse_csr:
        return A.crow_indices(), A.col_indices()
    return A.ccol_indices(), A.row_indices()


def coordinates(A: Tensor) -> Tensor:
    """Return the indices of every stored entry in the order of storage, as ``(A.ndim, entries)``."""
    if A.layout == torch.sparse_coo:
        return internals.coo_indices(A)
    pointers, indices = compressed_indices(A)
    # The major index is the compressed one: the row in CSR, and the column in CSC.
    flat_major = torch.repeat_interleave(pointers.diff().reshape(-1).long())
    *batch_indices, major = torch.unravel_index(flat_major, (*A.shape[:-2], pointers.shape[-1] - 1))
    minor = indices.reshape(-1).long()
    if A.layout == torch.sparse_csr:
        return torch.stack([*batch_indices, major, minor])
    return torch.stack([*batch_indices, minor, major])


def stored_values(A: Tensor) -> Tensor:
    """Return the entries in the order of storage, flattened and differentiable. Duplicates are not merged."""
    if not (A.requires_grad and torch.is_grad_enabled()):
        return _raw_values(A).reshape(-1)
    node = A.grad_fn
    if node is None:
        return _Values.apply(A)
    was_built_compressed = type(node).__name__.startswith("SparseCompressedTensorBackward")
    was_built_as_coo = type(node).__name__.startswith("SparseCooTensor")
    if was_built_compressed and A.numel() > _LARGEST_DENSE_DETOUR:
        source = internals.saved_values(node)
        if source is not None:
            return source.reshape(-1).to(A.dtype)
    metadata = cast(dict[str, Any], node.metadata)  # torch's type hints take this attribute for a method.
    if (was_built_compressed or was_built_as_coo) and not metadata.get(_HAS_HOOK):
        metadata[_HAS_HOOK] = True
        node.register_hook(partial(_keep_graph, metadata))
    return _Values.apply(A)


def _keep_graph(
    metadata: dict[str, Any], input_gradients: tuple[Tensor, ...], output_gradients: tuple[Tensor, ...]
) -> tuple[Tensor, ...] | None:
    """Replace the gradient that a sparse tensor's constructor gave its values by one that is differentiable.

    This hook acts only if `_Values.backward` has left it the structure, which it does under `create_graph`.
    """
    structure = metadata.pop(_STRUCTURE, None)
    for_values = input_gradients[-1]
    if structure is None or for_values is None:
        return None
    differentiable = _Gather.apply(output_gradients[0], structure).reshape(for_values.shape)
    return *input_gradients[:-1], differentiable


def _raw_values(A: Tensor) -> Tensor:
    A = A.detach()
    values = internals.coo_values(A) if A.layout == torch.sparse_coo else A.values()
    return values.detach()


def _flat_indices(A: Tensor) -> Tensor:
    """Return the index that each stored entry has in the flattened dense tensor."""
    indices = coordinates(A)
    flat = indices[0]
    for axis in range(1, A.ndim):
        flat = flat * A.shape[axis] + indices[axis]
    return flat


def _with_values(structure: Tensor, values: Tensor) -> Tensor:
    """Return a sparse tensor with the layout and indices of `structure`, and with these values."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # torch warns that its sparse layouts are in beta.
        values = values.resolve_conj().reshape(_raw_values(structure).shape).contiguous()
        if structure.layout == torch.sparse_coo:
            return torch.sparse_coo_tensor(
                coordinates(structure), values, structure.shape, is_coalesced=structure.is_coalesced()
            )
        return torch.sparse_compressed_tensor(
            *compressed_indices(structure), values, structure.shape, layout=structure.layout
        )


class _Values(torch.autograd.Function):
    """The stored values of a sparse tensor, whose gradient is a sparse tensor of the same structure."""

    @staticmethod
    def forward(ctx: Any, A: Tensor) -> Tensor:
        ctx.save_for_backward(A.detach())  # What is saved so is freed with the graph's other tensors.
        return _raw_values(A).reshape(-1).clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        (structure,) = ctx.saved_tensors
        node = ctx.next_functions[0][0]  # This node built A, and runs next.
        if torch.is_grad_enabled() and node.metadata.get(_HAS_HOOK):
            node.metadata[_STRUCTURE] = structure
        if structure.layout != torch.sparse_coo or not structure.is_coalesced():
            # Duplicates of an entry each get its whole gradient, and the matrix's gradient holds it once.
            _, places, counts = torch.unique(
                _flat_indices(structure), return_inverse=True, return_counts=True
            )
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
        ctx.structure = structure
        ctx.dense = source.layout == torch.strided
        if ctx.dense:
            return source[tuple(coordinates(structure))]
        # The source may have other entries than the structure, so both are placed in the union of the two.
        wanted = _flat_indices(structure)
        union, places = torch.unique(torch.cat([wanted, _flat_indices(source)]), return_inverse=True)
        values = _raw_values(source).reshape(-1)
        in_union = values.new_zeros(len(union)).index_add(0, places[len(wanted) :], values)
        return in_union[places[: len(wanted)]]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        result = _Scatter.apply(gradient, ctx.structure)
        return result.to_dense() if ctx.dense else result, None
