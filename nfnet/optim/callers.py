"""Which of torch's objects have a call under way. Some tools show themselves in no other way."""

import inspect
from collections.abc import Iterator
from typing import TypeVar

Caller = TypeVar("Caller")


def callers(kind: type[Caller]) -> Iterator[Caller]:
    """The instances of `kind` with a method on this thread's stack, innermost first."""
    frame = inspect.currentframe()
    while frame is not None:
        # Reading a frame's locals keeps them alive, so only the frames of torch's own module are read.
        if frame.f_globals.get("__name__") == kind.__module__:
            owner = frame.f_locals.get("self")
            if isinstance(owner, kind):
                yield owner
        frame = frame.f_back
