"""A team is the threads that run one kernel together. Each has a rank, which counts from 0.

Numba's own thread pools either abort in a forked child, or reject two callers at once, or change torch's
thread count. Threads around a kernel that releases the GIL do none of this, and one compiled form serves any
number of them. They are torch's where possible, and else plain ones that last for the call.
"""

import sys
import threading
from collections.abc import Callable
from functools import partial

import numpy as np
from llvmlite import ir
from llvmlite.ir import IRBuilder, Value
from numba import types
from numba.core.base import BaseContext
from numba.core.types import Type
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from nfnet.kernels.arrays import Array, signed
from nfnet.kernels.codegen import INT32, Definition, Values, array_data, call_external
from nfnet.kernels.compile import inlined
from nfnet.kernels.openmp import run_on_torchs_threads

#: Each thread writes to a row of this many words, so that no two threads write to one cache line.
_ROW = 16
#: After so many looks a waiting thread yields its core, which the thread that it waits for may need.
_SPINS = 2000
#: Counters at this value open every barrier.
_RELEASED = 2**62
_YIELD = "SwitchToThread" if sys.platform == "win32" else "sched_yield"

# The slots of `sum_over_team`. Successive sums take different ones, since a fast thread would otherwise
# overwrite terms that a slow one has yet to read.
SLOT_A = signed(0)
SLOT_B = signed(3)
SLOT_C = signed(6)
SLOT_D = signed(9)
ThreeSums = tuple[float, float, float]


def run_each(work: Callable[[int], object], size: int, release: Callable[[], None] = lambda: None) -> None:
    """Call ``work(rank)`` for every rank at once. An error in any of them is raised here.

    `release` is called when one fails, to free those that wait for it.
    """
    threads: list[threading.Thread] = []
    errors: list[Exception] = []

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


def run_together(function: Callable[..., object], size: int, *arguments: object) -> None:
    """Run ``function(rank, counters, *arguments)`` on `size` threads that meet at each `barrier`.

    `counters` has a row for each thread, which starts with the number of barriers that it has reached.
    """
    counters = np.zeros((size, _ROW), np.int64)

    def member(rank: int) -> None:
        function(rank, counters, *arguments)

    run_each(member, size, release=lambda: counters.fill(_RELEASED))


def room_for_sums(size: int) -> Array:
    """Return the array `partial_sums` that `sum_over_team` needs for a team of this size."""
    return np.zeros((size, _ROW))


def _counter_address(context: BaseContext, builder: IRBuilder, signature: Signature, values: Values) -> Value:
    counters, rank = values
    data = array_data(context, builder, signature.args[0], counters)
    return builder.gep(data, [builder.mul(rank, rank.type(_ROW))])


@intrinsic
def _advance(_: Context, counters: Type, rank: Type) -> Definition:
    """Add 1 to a thread's counter, after all its earlier writes, and return the count from before."""

    def generate(context: BaseContext, builder: IRBuilder, signature: Signature, values: Values) -> Value:
        address = _counter_address(context, builder, signature, values)
        return builder.atomic_rmw("add", address, ir.IntType(64)(1), "release")

    return types.int64(counters, types.int64), generate


@intrinsic
def _observe(_: Context, counters: Type, rank: Type) -> Definition:
    """Return a thread's counter. Whatever that thread wrote before it advanced can be read afterwards."""

    def generate(context: BaseContext, builder: IRBuilder, signature: Signature, values: Values) -> Value:
        return builder.load_atomic(_counter_address(context, builder, signature, values), "acquire", 8)

    return types.int64(counters, types.int64), generate


@intrinsic
def _yield_processor(_: Context) -> Definition:
    def generate(context: BaseContext, builder: IRBuilder, signature: Signature, values: Values) -> Value:
        return call_external(builder, _YIELD, INT32, [])

    return types.int32(), generate


@inlined
def barrier(counters: Array, rank: int) -> None:
    """Wait until every thread of the team has come this far, unless the team has been released."""
    before = _advance(counters, rank)
    for other in range(len(counters)):
        spins = 0
        while _observe(counters, other) <= min(before, _RELEASED - 1):
            spins += 1
            if spins > _SPINS:
                _yield_processor()


@inlined
def sum_over_team(
    rank: int, counters: Array, partial_sums: Array, slot: int, first: float, second: float, third: float
) -> ThreeSums:
    """Meet the other threads at a barrier, and return the sum over the team of each of three numbers.

    Every thread adds in the same order, so all get the same bits and make the same decisions.
    """
    partial_sums[rank, slot] = first
    partial_sums[rank, slot + 1] = second
    partial_sums[rank, slot + 2] = third
    barrier(counters, rank)
    first_sum = 0.0
    second_sum = 0.0
    third_sum = 0.0
    for other in range(len(partial_sums)):
        first_sum += partial_sums[other, slot]
        second_sum += partial_sums[other, slot + 1]
        third_sum += partial_sums[other, slot + 2]
    return first_sum, second_sum, third_sum
