"""Every kind of solve still works when Numba's compiler is turned off."""

from subprocesses import run_apart


def test_without_numbas_compiler():
    run_apart("without_jit.py", NUMBA_DISABLE_JIT="1")
