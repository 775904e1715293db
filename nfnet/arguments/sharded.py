"""The checks that start a sharded solve.

Every rank repeats the arithmetic on vectors of A's width and branches on the results. So all must start from
the same values and round alike, or one would wait for an exchange that the others never make.
"""

import zlib
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from nfnet.arguments.layout import Arguments
from nfnet.arguments.options import Options
from nfnet.errors import InputError
from nfnet.operators.base import Matrix, Stored, as_array
from nfnet.operators.sharded import Sharded, ShardedMatrix
from nfnet.operators.sparse import Sparse
from nfnet.solver.selection.preconditioners import needs_entries
from nfnet.torch_support.modes import needs_gradient, transformed


def _checksum(tensors: Iterable[Tensor | None]) -> str:
    parts = [as_array(tensor.cpu()).tobytes() for tensor in tensors if tensor is not None]
    return f"values with checksum {zlib.crc32(b''.join(parts)):08x}" if parts else "None"


def _require_same(facts: list[dict[str, str]]) -> None:
    for name, first in facts[0].items():
        for rank, own in enumerate(facts):
            if own[name] != first:
                raise InputError(
                    f"the ranks differ in {name}: rank 0 has {first} and rank {rank} has {own[name]}; "
                    "make it the same on every rank"
                )


def _facts(arguments: Arguments) -> dict[str, str]:
    """Describe all that must be the same on every rank."""
    matrix = arguments.matrix
    tensors = {
        "A": matrix.parameters[0],
        "b": arguments.b,
        "weights": arguments.weights,
        "damp": arguments.damp,
    }
    facts = {
        "the number of A's columns": matrix.shape[1],
        "the dtype": arguments.result,
        "the kind of device": matrix.device.type,
        "the batch shape": arguments.batch,
        "the shape of x, which follows from b's": arguments.layout.shape(matrix.shape[1]),
        "whether weights are given": arguments.weights is not None,
        "damp": _checksum([arguments.damp]),
        "x0": _checksum([arguments.guess]),
        "what requires a gradient": [name for name, tensor in tensors.items() if needs_gradient(tensor)],
        # These decide how sums are rounded.
        "torch's version": torch.__version__,
        "the number of threads (OMP_NUM_THREADS)": torch.get_num_threads(),
        "the vector instructions (ATEN_CPU_CAPABILITY)": torch.backends.cpu.get_cpu_capability(),
    }
    return {name: str(value) for name, value in facts.items()}


class _Share(NamedTuple):
    """What a rank tells the others about its rows."""

    rows: int
    entries: int
    is_sparse: bool
    facts: dict[str, str]


def gather_sharded(A: Sharded, gather: Callable[[Any], Arguments]) -> Arguments:
    """Check the call with `gather` on this rank's rows, and compare it with the other ranks' calls."""
    if transformed():  # Under a transform, not even the other ranks' reports could be read.
        raise InputError("a sharded A works with neither torch.func nor forward mode: use backward")
    gathered: list[Arguments] = []

    def describe() -> _Share:
        """An error in here is raised on every rank."""
        gathered.append(gather(A.rows))
        local = gathered[0].matrix
        if not isinstance(local, Stored):
            raise InputError(f"Sharded needs dense or sparse rows, got {type(A.rows).__name__}")
        return _Share(local.shape[0], local.values.numel(), isinstance(local, Sparse), _facts(gathered[0]))

    shares = [_Share(*report) for report in A._peers.report(describe)]
    _require_same([share.facts for share in shares])
    (arguments,) = gathered
    assert isinstance(arguments.matrix, Stored)
    matrix = ShardedMatrix(
        arguments.matrix,
        A._peers,
        tuple(share.rows for share in shares),
        max(share.entries for share in shares),
        any(share.is_sparse for share in shares),
    )
    if 0 in (*matrix.shape, matrix.members, arguments.layout.width):
        raise InputError(
            f"the sharded system is empty, with A of shape {(*arguments.batch, *matrix.shape)} in all "
            f"and {arguments.layout.width} right-hand sides: skip the solve"
        )
    return replace(arguments, matrix=matrix)


def agree_on_options(matrix: Matrix, options: Options, robust: bool = False, steps: bool = False) -> None:
    """For a sharded matrix, raise on every rank if the options differ or cannot be used."""
    if not isinstance(matrix, ShardedMatrix):
        return

    def describe() -> dict[str, str]:
        if robust:
            raise InputError("robust does not work with a sharded A: leave it out, or pass your own weights")
        if options.method == "cgls":
            raise InputError(
                'method="cgls" does not work with a sharded A: use preconditioner="none" and max_iter'
            )
        if steps:
            raise InputError("steps does not work with a sharded A: leave it out, and limit max_iter")
        if options.preconditioner != "factor" and needs_entries(options.preconditioner):
            raise InputError(
                f'preconditioner="{options.preconditioner}" needs all of A in one process: '
                'for a sharded A use "auto", "none", "diagonal", "factor" or a function'
            )
        plain = ("tol", "max_iter", "assume", "on_failure", "max_memory")
        return {
            **{name: str(getattr(options, name)) for name in plain},
            "preconditioner": "a function" if callable(options.preconditioner) else options.preconditioner,
            "network": _checksum(options.network.parameters() if options.network else ()),
        }

    _require_same(matrix.peers.report(describe))
