"""Small and mid-sized dense systems, where the overhead of a call shows, against torch's best driver."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import cycle
from typing import Any

import torch
from benchmarks.dense import large
from benchmarks.measuring import compared, table
from torch import Tensor

import nfnet

Peers = dict[str, Callable[[Tensor, Tensor], Tensor]]
normal = partial(torch.randn, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def drivers(*names: str, **options: Any) -> Peers:
    return {
        name: lambda A, b, name=name: torch.linalg.lstsq(A, b, driver=name, **options).solution
        for name in names
    }


def cases(shrink: int) -> Iterator[tuple[str, Tensor, Peers]]:
    regular, singular = drivers("gels", "gelsy"), drivers("gelsd", "gelsy", rcond=1e-12)
    square, count = {"linalg.solve": torch.linalg.solve}, 5_000 // shrink
    yield "one 6×7", normal(6, 7), regular
    yield "one 40×5", normal(40, 5), regular
    yield "one 32×14 of rank 10", normal(32, 10) @ normal(10, 14), singular
    yield "64 of 6×7", normal(64, 6, 7), regular
    yield "100 of 6×7", normal(100, 6, 7), regular
    yield f"{count:,} of 6×7 of rank 5", normal(count, 6, 5) @ normal(count, 5, 7), singular
    yield f"{count:,} of 6×6", normal(count, 6, 6), square
    yield f"{count:,} of complex 8×8", normal(count, 8, 8, dtype=torch.cdouble), square


def ridge(A: Tensor, b: Tensor, damp: float) -> Tensor:
    gram = A.T @ A
    gram.diagonal().add_(damp**2)
    return torch.cholesky_solve(A.T @ b, torch.linalg.cholesky(gram))


def run(quick: bool) -> str:
    shrink, rounds, rows = (10, 1, []) if quick else (1, 7, [])

    def add(label: str, ours: Callable[[], Tensor], A: Tensor, b: Tensor, peers: Peers, x: Tensor) -> None:
        contenders = {"nfnet": ours} | {name: partial(peer, A, b) for name, peer in peers.items()}
        rows.append(compared("", label, contenders, x, rounds))

    for label, A, peers in cases(shrink):
        b = normal(*A.shape[:-1], 1, dtype=A.dtype)
        x = torch.linalg.pinv(A, rtol=1e-12) @ b
        add(label, lambda A=A, b=b: nfnet.solve(A, b).x, A, b, peers, x)
    # The layer would reuse its set-up if it saw the same A twice.
    A, b, layer = normal(6, 7), normal(6), nfnet.NeuroFuzzySolver()
    changing, x = cycle([A, A.flip(1)]), torch.linalg.pinv(A) @ b
    add("one 6×7, by the layer", lambda: layer(next(changing), b), A, b, drivers("gels", "gelsy"), x)

    for m, n, condition in [(10_000, 100, 1e6), (20_000, 200, 1e9)]:
        A, _, x = map(torch.from_numpy, large(m // shrink, n, condition))
        label, b = f"{len(A):,}×{n}, condition {condition:.0e}", A @ x
        add(label, lambda A=A, b=b: nfnet.solve(A, b).x, A, b, drivers("gels"), x)

    A, b = normal(20_000 // shrink, 500 // shrink), normal(20_000 // shrink, 1_000 // shrink)
    left, values, right = torch.linalg.svd(A, full_matrices=False)
    x = right.T @ ((values / (values**2 + 1))[:, None] * (left.T @ b))
    label = f"ridge, {len(A):,}×{len(x)} with {b.shape[1]:,} right-hand sides"
    add(label, lambda: nfnet.solve(A, b, damp=1.0).x, A, b, {"Cholesky": partial(ridge, damp=1.0)}, x)
    return table(["Systems", "nfnet", "error", "Peer", "time", "error", "speed-up"], rows)
