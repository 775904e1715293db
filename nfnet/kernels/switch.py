"""Whether kernels may run."""

from functools import cache


@cache
def jit_is_on() -> bool:
    """Return False under ``NUMBA_DISABLE_JIT=1``. Intrinsics have no Python form, so torch does the work.

    This imports Numba, so ask it only where a kernel would run next.
    """
    import numba

    return not numba.config.DISABLE_JIT
