"""Threads that run one kernel together.

Numba's own thread pools either abort in a forked child, or reject two callers at once, or change torch's
thread count. Threads around a kernel that releases the GIL do none of this, and one compiled form serves any
number of them. They are torch's where possible, and else plain ones that last for the call.
"""

import sys
import threading
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from nfnet.kernels.compile import inlined
from nfnet.kernels.openmp import run_on_torchs_threads

_LINE = 16  # counters lie this many words apart, on cache lines of their own
_SPINS = 2000
_RELEASED = 2**62
_YIELD = "SwitchToThread" if sys.platform == "win32" else "sched_yield"


def run_each(work: Callable[[int], Any], size: int, release: Callable[[], None] = lambda: None) -> None:
    """Call ``work(rank)`` for every rank at once. An error in any of them is raised here."""
    threads, errors = [], []

    def guarded(rank: int) -> None:
        try:
            work(rank)
        except Exception as error:
            errors.append(error)
            release()

    try:
        if size == 1 or not run_on_torchs_threads(partial(work, 0), guarded, size, release):
            for rank in range(1, size):
                thread = threading.Thread(target=guarded, args=(rank,), daemon=True)
                thread.start()
                threads.append(thread)
            work(0)
    finally:
        release()
        for thread in threads:
            thread.join()
    if errors:
        raise errors[0]


def run_together(function: Callable[..., Any], size: int, *arguments: Any) -> None:
    """Run ``function(rank, counters, *arguments)`` on `size` threads that meet at each `barrier`."""
    counters = np.zeros((size, _LINE), np.int64)
    # If one is interrupted or fails, the others must not wait for it.
    run_each(lambda rank: function(rank, counters, *arguments), size, lambda: counters.fill(_RELEASED))


def _counter(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    return builder.gep(data, [builder.mul(values[1], values[1].type(_LINE))])


@intrinsic
def _advance(_: Any, counters: Any, rank: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.atomic_rmw(
            "add", _counter(context, builder, signature, values), ir.IntType(64)(1), "release"
        )

    return types.int64(counters, types.int64), generate


@intrinsic
def _observe(_: Any, counters: Any, rank: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load_atomic(_counter(context, builder, signature, values), "acquire", 8)

    return types.int64(counters, types.int64), generate


@intrinsic
def _yield_processor(_: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(ir.IntType(32), [])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, _YIELD), [])

    return types.int32(), generate


@inlined
def barrier(counters: np.ndarray, rank: int) -> None:
    """Wait until every thread of the team has come this far, unless the team has been released."""
    before = _advance(counters, rank)
    for other in range(len(counters)):
        spins = 0
        while _observe(counters, other) <= min(before, _RELEASED - 1):
            spins += 1
            if spins > _SPINS:
                _yield_processor()
