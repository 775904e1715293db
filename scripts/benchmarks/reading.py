"""Reading large text files, against NumPy's and SciPy's parsers."""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import scipy.io
from benchmarks.measuring import duration, race, table, times
from benchmarks.problems import random_pattern

import nfnet

PEAK = """
import re, sys, nfnet.io
def size(name):
    return 1024 * int(re.search(name + r":\\s*(\\d+)", open("/proc/self/status").read())[1])
before, found = size("VmRSS"), nfnet.io.read(sys.argv[1])
parts = [found.values(), found.col_indices(), found.crow_indices()] if found.is_sparse_csr else [found]
print((size("VmHWM") - before) / sum(part.nbytes for part in parts))
"""


def peak(path: Path) -> str:
    if not Path("/proc/self/status").exists():
        return ""
    return times(float(subprocess.check_output([sys.executable, "-c", PEAK, path])))


def run(quick: bool) -> str:
    count, rows = 10_000 if quick else 1_000_000, []
    with tempfile.TemporaryDirectory() as folder:
        csv, market = Path(folder, "table.csv"), Path(folder, "matrix.mtx")
        values, names = (
            np.random.default_rng(0).standard_normal((count // 100, 20)),
            [f"x{j}" for j in range(20)],
        )
        lines = "".join(",".join(f"{value:.9g}" for value in row) + "\n" for row in values)
        csv.write_text(",".join(names) + "\n" + 100 * lines)
        scipy.io.mmwrite(market, random_pattern(count, count, 10, decades=0))
        for label, path, name, peer in (
            (f"CSV, {count:,}×20", csv, "loadtxt", partial(np.loadtxt, delimiter=",", skiprows=1)),
            (f"Matrix Market, {10 * count:,} entries", market, "mmread", scipy.io.mmread),
        ):
            ours, theirs = race(
                {"nfnet": partial(nfnet.io.read, path), name: partial(peer, path)}, 3
            ).values()
            ratio = times(ours.seconds / theirs.seconds)
            rows.append([label, duration(ours.seconds), name, duration(theirs.seconds), ratio, peak(path)])
    return table(["File", "nfnet", "Peer", "time", "nfnet's over that", "Peak memory over the result"], rows)
