"""Borrowing torch's OpenMP threads.

After each of torch's operations they spin for milliseconds, waiting for the next. Threads of our own would
have to share the cores with them, and on a short kernel would then be no faster than one.
"""

import ctypes
import os
from collections.abc import Callable
from functools import cache

import torch

from nfnet.torch_support import internals

_REGION = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_PROCESS = os.getpid()


@cache
def _runtime() -> ctypes.CDLL | None:
    """Return a library through which torch's OpenMP functions can be called, if there is one."""
    path = internals.extension_path()
    if path is None:
        return None
    try:
        library = ctypes.CDLL(path)  # A lookup in it also searches the libraries that it is linked to.
        library.GOMP_parallel_start.argtypes = _REGION, ctypes.c_void_p, ctypes.c_uint
    except (OSError, AttributeError):
        return None
    return library


def run_on_torchs_threads(
    own: Callable[[], object], others: Callable[[int], None], size: int, release: Callable[[], None]
) -> bool:
    """Call `own` here and ``others(rank)`` on the rest of a team. Return False if there is no such team.

    `release` frees the others if `own` is interrupted.
    """
    runtime = _runtime()
    threads = torch.get_num_threads()
    forked = os.getpid() != _PROCESS  # OpenMP's threads do not survive a fork.
    if runtime is None or forked or size > threads:
        return False

    def member(_: object) -> None:
        rank = runtime.omp_get_thread_num()
        if rank < size <= runtime.omp_get_num_threads():
            others(rank)

    region = _REGION(member)
    try:
        # All of torch's threads are started, since OpenMP would end those that a smaller team left out.
        runtime.GOMP_parallel_start(region, None, threads)
        enough_started = size <= runtime.omp_get_num_threads()
        if enough_started:
            own()
    except BaseException:
        release()
        raise
    finally:
        runtime.GOMP_parallel_end()
    return enough_started
