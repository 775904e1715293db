"""Borrowing torch's OpenMP threads.

After each of torch's operations they spin for milliseconds, waiting for the next. Threads of our own would
have to share the cores with them, and on a short kernel would then be no faster than one.
"""

import ctypes
import os
from collections.abc import Callable
from functools import cache
from typing import Any

import torch

from nfnet.torch_support import internals

_REGION = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_PROCESS = os.getpid()


@cache
def _runtime() -> Any:
    if (path := internals.extension_path()) is None:
        return None
    try:
        library = ctypes.CDLL(path)  # a lookup takes in the libraries that it is linked to
        library.GOMP_parallel_start.argtypes = _REGION, ctypes.c_void_p, ctypes.c_uint
    except (OSError, AttributeError):
        return None
    return library


def run_on_torchs_threads(
    own: Callable[[], None], others: Callable[[int], None], size: int, release: Callable[[], None]
) -> bool:
    """Call `own` here and ``others(rank)`` on the rest of a team. False if there is no such team to be had.

    `release` frees the others if `own` is interrupted.
    """
    runtime, threads = _runtime(), torch.get_num_threads()
    if runtime is None or os.getpid() != _PROCESS or size > threads:  # they do not survive a fork
        return False

    def member(_: object) -> None:
        if runtime.omp_get_thread_num() < size <= runtime.omp_get_num_threads():
            others(runtime.omp_get_thread_num())

    region = _REGION(member)
    try:
        runtime.GOMP_parallel_start(region, None, threads)  # a smaller team would end the threads left out
        if enough := size <= runtime.omp_get_num_threads():
            own()
    except BaseException:
        release()
        raise
    finally:
        runtime.GOMP_parallel_end()
    return enough
