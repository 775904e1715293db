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
from typing import Generic, TypeVar

T = TypeVar("T")
# The main thread looks at the worker at least this often, in seconds.
_LONGEST_SLEEP = 0.2
# A terminal shows progress only after this many seconds, so that quick work prints nothing.
_QUIET = 2.0
# A log gets a line of progress at intervals of this many seconds.
_LOG_EVERY = 10.0
_WORKER_NAME = "nfnet worker"
# torch, the loader of libraries and C++ report a lack of memory with these words, not with a MemoryError.
_OUT_OF_MEMORY = ("can't allocate memory", "failed to map segment", "bad_alloc")


class _Job(Generic[T]):
    """Work for another thread, which keeps its result or its error for the thread that waits."""

    result: T

    def __init__(self, work: Callable[[], T]) -> None:
        self.work = work
        # This is made beforehand, since a worker that has run out of memory may be unable even to say so.
        self.error: BaseException | None = MemoryError()

    def run(self) -> None:
        try:
            self.result = self.work()
            self.error = None
        except MemoryError:
            pass  # Dropping this error also frees what its traceback holds.
        except BaseException as error:
            if not any(words in str(error) for words in _OUT_OF_MEMORY):
                self.error = error


class _Progress:
    """The sign of life: one line that is overwritten on a terminal, or a line now and then in a log."""

    def __init__(self, describe: Callable[[], str] | None) -> None:
        self.describe = describe
        self.is_terminal = sys.stderr.isatty()
        self.due = _QUIET if self.is_terminal else _LOG_EVERY
        self.shown_characters = 0

    def update(self, elapsed: float) -> None:
        if self.describe is None or elapsed < self.due:
            return
        line = f"nfnet: {self.describe()} [{elapsed:.0f} s]"
        if self.is_terminal:
            room = shutil.get_terminal_size().columns - 1
            line = line.ljust(self.shown_characters)[:room]
            self.shown_characters = len(line)
            print(line, end="\r", file=sys.stderr, flush=True)
        else:
            self.due += _LOG_EVERY
            print(line, file=sys.stderr, flush=True)

    def erase(self) -> None:
        if self.shown_characters:
            print("\r" + " " * self.shown_characters, end="\r", file=sys.stderr, flush=True)


def wait_for(work: Callable[[], T], describe: Callable[[], str] | None = None) -> T:
    """Return the result of `work`. While it takes long, show what `describe` says."""
    job = _Job(work)
    context = contextvars.copy_context()
    worker = threading.Thread(target=context.run, args=[job.run], name=_WORKER_NAME, daemon=True)
    progress = _Progress(describe)
    start = time.monotonic()
    try:
        worker.start()
    except RuntimeError:  # There is no room for its stack.
        raise MemoryError from None
    try:
        while worker.is_alive():
            # The sleeps grow with the time spent, so that they add a millisecond and 5% to it at most.
            elapsed = time.monotonic() - start
            time.sleep(min(_LONGEST_SLEEP, 1e-3 + elapsed / 20))
            progress.update(time.monotonic() - start)
    finally:
        progress.erase()
    if job.error is not None:
        raise job.error
    return job.result


def leave_if_busy(code: int) -> None:
    """End the process now if work is still running: an orderly exit would abort inside its native code."""
    if any(thread.name == _WORKER_NAME for thread in threading.enumerate()):
        try:
            sys.stdout.flush()
            sys.stderr.flush()
        finally:
            os._exit(code)
