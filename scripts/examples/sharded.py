"""A sparse least-squares fit whose rows no one process holds.

Run it as: torchrun --nproc-per-node 2 scripts/examples/sharded.py
"""

import numpy as np
import scipy.sparse
import torch
import torch.distributed as dist

import nfnet

UNKNOWNS, ROWS_PER_RANK = 5_000, 20_000

dist.init_process_group("gloo")
rank = dist.get_rank()

# Each rank makes, or would read, only its own equations.
truth = np.sin(np.arange(UNKNOWNS))
rng = np.random.default_rng(rank)
rows = scipy.sparse.random_array(
    (ROWS_PER_RANK, UNKNOWNS), density=8 / UNKNOWNS, rng=rng, data_sampler=rng.standard_normal
)
b = torch.tensor(rows @ truth + 0.01 * rng.standard_normal(ROWS_PER_RANK), requires_grad=True)

solution = nfnet.solve(nfnet.Sharded(rows, timeout=60), b)

# x is the same on every rank, and so is this loss. b.grad is its gradient for the local rows.
loss = (solution.x - torch.from_numpy(truth)).square().mean()
loss.backward()

if rank == 0:
    print(f"{dist.get_world_size()} ranks: {solution.status.name} in {solution.iterations} steps")
    print(f"root mean square error of x: {loss.sqrt():.4f}")
    print(f"gradient for the {len(b)} equations of rank 0: norm {b.grad.norm():.2e}")
dist.destroy_process_group()
