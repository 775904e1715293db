"""The decorators that compile kernels and keep them on disk."""

import sys
import zlib
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numba
from numba.core import event
from numba.core.dispatcher import Dispatcher

_SOURCES = sorted(Path(__file__).parent.glob("*.py"))
#: Numba files a kernel under its name and watches only the kernel's own file, not the pieces that it imports.
#: So each name ends in this checksum of all the files.
_VERSION = zlib.crc32(b"".join(path.read_bytes() for path in _SOURCES))


class _Notice(event.Listener):
    """Says once, on a terminal, why a solve waits. Loading a kernel from the disk does not count."""

    said = False

    def on_start(self, started: event.Event) -> None:
        is_ours = started.data["dispatcher"].py_func.__module__.startswith("nfnet.")
        if is_ours and not self.said and sys.stderr is not None and sys.stderr.isatty():
            self.said = True
            print("nfnet: compiling kernels for this machine; later runs load them at once", file=sys.stderr)

    def on_end(self, ended: event.Event) -> None:
        pass


event.register("numba:compile", _Notice())


def _compile(function: Callable[..., object], *, reorder: bool, inline: bool) -> Dispatcher:
    # Products may be fused with sums, and the sign of a zero ignored. NaN and infinity keep their meaning.
    flags = {"contract", "nsz", "reassoc"} if reorder else {"contract", "nsz"}
    # No kernel allocates, and without Numba's reference counts (`_nrt`) there is much less to compile.
    compile_with = partial(
        numba.njit, nogil=True, fastmath=flags, error_model="numpy", no_cfunc_wrapper=True, _nrt=False
    )
    if inline:
        return compile_with(forceinline=True, no_cpython_wrapper=True)(function)
    function.__qualname__ += f"_{_VERSION:08x}"
    try:
        return compile_with(cache=True)(function)
    except RuntimeError:  # Numba has no folder that it may write, so every process compiles for itself.
        return compile_with()(function)


#: A function that Python calls. It is compiled on first use, and kept on disk.
kernel = partial(_compile, reorder=False, inline=False)
#: A piece of a kernel, which only compiled code can call. It is compiled anew for each integer literal that
#: it is given, so callers pass those through `arrays.signed`.
inlined = partial(_compile, reorder=False, inline=True)
#: A piece whose source Numba pastes into its caller. For a large piece with one caller this is quicker to
#: compile than `inlined`, whose loops are optimized twice.
pasted = numba.njit(inline="always")
#: These two may reorder sums, and so vectorize them. That suits long contiguous sums, and slows a sparse row.
summing_kernel = partial(_compile, reorder=True, inline=False)
summing_inlined = partial(_compile, reorder=True, inline=True)
