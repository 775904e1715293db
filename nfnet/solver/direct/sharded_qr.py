"""A factor of a sharded matrix, by tall-skinny QR."""

import torch

from nfnet.operators.dense import Dense
from nfnet.operators.sharded import ShardedMatrix
from nfnet.solver.algebra.forms import Form
from nfnet.solver.direct.dense import DenseFactor, DenseFactors
from nfnet.solver.tolerances.criterion import Criterion


def triangle_heights(B: ShardedMatrix) -> list[int]:
    """Return the number of rows in the triangular factor of each process's rows."""
    return [min(height, B.shape[1]) for height in B.heights]


def sharded_qr(form: Form, criterion: Criterion) -> DenseFactor:
    """Factor the stack of the processes' triangles, which has the singular values and null space of B."""
    B = form.matrix
    assert isinstance(B, ShardedMatrix)
    heights = triangle_heights(B)
    own = slice(sum(heights[: B.peers.rank]), sum(heights[: B.peers.rank + 1]))
    Q, triangle = torch.linalg.qr(B.local.dense())
    stack = triangle.new_zeros(B.members, sum(heights), B.shape[1])
    stack[:, own] = triangle
    factor = DenseFactors(form, Dense(B.peers.reduce_(stack)), criterion).best()
    if factor.orthonormal is not None:
        factor.orthonormal = Q @ factor.orthonormal[:, own]
    return factor
