"""Long work, with a sign of life on standard error and a prompt answer to Ctrl-C.

Python handles a signal only between bytecodes of the main thread, and a factorization is one long call. So
the work runs in a thread of its own while the main thread waits.
"""

import contextvars
import os
import shutil
import sys
import threading
import time
from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")
_TICK = 0.2
_QUIET, _LOG_EVERY = 2.0, 10.0  # seconds before a terminal shows progress, and between the lines of a log
_WORKER = "nfnet worker"


def wait_for(work: Callable[[], T], describe: Callable[[], str] | None = None) -> T:
    """The result of `work`. While it takes long, show what `describe` says."""
    # Made beforehand, since a worker that has run out of memory may be unable even to say so.
    outcome: list[Any] = [None, MemoryError()]

    def attempt() -> None:
        try:
            outcome[0], outcome[1] = work(), None
        except MemoryError:
            pass  # which also frees what its traceback holds
        except BaseException as error:
            if not _is_out_of_memory(error):
                outcome[1] = error

    worker = threading.Thread(
        target=contextvars.copy_context().run, args=[attempt], name=_WORKER, daemon=True
    )
    terminal, start, shown = sys.stderr.isatty(), time.monotonic(), 0
    due = _QUIET if terminal else _LOG_EVERY
    try:
        worker.start()
    except RuntimeError:  # no room for its stack
        raise MemoryError from None
    try:
        while worker.is_alive():
            time.sleep(min(_TICK, 1e-3 + (time.monotonic() - start) / 20))
            if describe is None or (elapsed := time.monotonic() - start) < due:
                continue
            line = f"nfnet: {describe()} [{elapsed:.0f} s]"
            if terminal:
                line = line.ljust(shown)[: shutil.get_terminal_size().columns - 1]
                shown = len(line)
            else:
                due += _LOG_EVERY
            print(line, end="\r" if terminal else "\n", file=sys.stderr, flush=True)
    finally:
        if shown:
            print("\r" + " " * shown, end="\r", file=sys.stderr, flush=True)
    if outcome[1] is not None:
        raise outcome[1]
    return outcome[0]


def _is_out_of_memory(error: BaseException) -> bool:
    """As torch and the loader of libraries say it."""
    return any(
        words in str(error) for words in ("can't allocate memory", "failed to map segment", "bad_alloc")
    )


def leave_if_busy(code: int) -> None:
    """End the process now if work is still running: an orderly exit would abort inside its native code."""
    if any(thread.name == _WORKER for thread in threading.enumerate()):
        try:
            sys.stdout.flush()
            sys.stderr.flush()
        finally:
            os._exit(code)
