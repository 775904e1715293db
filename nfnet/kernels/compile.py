"""How kernels are compiled and cached."""

import sys
import zlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numba
from numba.core import event

_VERSION = zlib.crc32(b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))))


class _Notice(event.Listener):
    """Says once, on a terminal, why a solve waits. Loading a kernel from the disk is no such event."""

    said = False

    def on_start(self, started: event.Event) -> None:
        ours = started.data["dispatcher"].py_func.__module__.startswith("nfnet.")
        if ours and not self.said and sys.stderr is not None and sys.stderr.isatty():
            self.said = True
            print("nfnet: compiling kernels for this machine; later runs load them at once", file=sys.stderr)

    def on_end(self, ended: event.Event) -> None:
        pass


event.register("numba:compile", _Notice())


def _compile(function: Callable[..., Any], *, reorder: bool, inline: bool) -> Any:
    # Products may be fused with sums. NaN and infinity keep their meaning.
    flags = {"contract", "nsz", "reassoc"} if reorder else {"contract", "nsz"}
    # No kernel allocates, and without reference counts there is much less to compile.
    compile_with = partial(
        numba.njit, nogil=True, fastmath=flags, error_model="numpy", no_cfunc_wrapper=True, _nrt=False
    )
    if inline:
        return compile_with(forceinline=True, no_cpython_wrapper=True)(function)
    # Numba files a kernel under its name, and watches only its own source, not the pieces that it imports.
    function.__qualname__ += f"_{_VERSION:08x}"
    try:
        return compile_with(cache=True)(function)
    except RuntimeError:  # Numba has no folder that it may write, so every process compiles for itself
        return compile_with()(function)


#: Compiles on first use, and keeps the result on disk.
kernel = partial(_compile, reorder=False, inline=False)
#: A piece of a kernel.
inlined = partial(_compile, reorder=False, inline=True)
#: These may reorder sums, and so vectorize them. That suits long contiguous sums, and slows a sparse row's.
summing_kernel = partial(_compile, reorder=True, inline=False)
summing_inlined = partial(_compile, reorder=True, inline=True)
