"""Measure nfnet beside its peers, and print Markdown tables.

    python scripts/benchmark.py [SECTION ...] [--quick] [--plot FILE]

Needs the `bench` extra. Sections on public matrices read the folder that NFNET_DATA names. Contenders take
turns within one run, times are medians, and nfnet's include its set-up. `start` times the compilation.
"""

import argparse
import importlib
import os
import platform
import sys
from pathlib import Path

# These pin OpenBLAS to kernels for an older processor, which would slow the peers.
for variable in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):
    os.environ.pop(variable, None)

SECTIONS = (
    "public",
    "step",
    "dense",
    "real_time",
    "columns",
    "gradients",
    "growth",
    "start",
    "multilevel",
    "square",
    "inverse",
    "families",
    "optimizer",
    "trust",
    "uncertainty",
    "reading",
    "losses",
)
QUICK = "\nQuick run on small problems: these figures say nothing about speed."


def hardware() -> str:
    import numpy
    import scipy
    import torch

    info = Path("/proc/cpuinfo")
    names = [line for line in info.read_text().splitlines() if "model name" in line] if info.exists() else []
    processor = names[0].partition(":")[2].strip() if names else platform.processor()
    versions = ", ".join(f"{module.__name__} {module.__version__}" for module in (torch, numpy, scipy))
    return f"{processor}, {torch.get_num_threads()} threads; {versions}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"any of {', '.join(SECTIONS)}")
    parser.add_argument("--quick", action="store_true", help="small problems, to check that everything runs")
    parser.add_argument("--plot", type=Path, help="draw the speed-ups into this image")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"unknown section {unknown.pop()}; choose from {', '.join(SECTIONS)}")

    if arguments.plot and not arguments.plot.parent.is_dir():
        parser.error(f"there is no folder {arguments.plot.parent} for the plot: make it first")
    if (folder := os.environ.get("NFNET_DATA")) and not Path(folder, "references.npz").is_file():
        parser.error(f"NFNET_DATA={folder} holds no references.npz: see docs/benchmarks.md, or unset it")

    title, missing = hardware() + QUICK * arguments.quick, False
    print(title, flush=True)
    for name in arguments.sections or SECTIONS:
        try:
            section = importlib.import_module(f"benchmarks.{name}")
            text = f"{section.__doc__.splitlines()[0]}\n\n{section.run(arguments.quick)}"
        except ModuleNotFoundError as error:
            text, missing = f'Skipped: {error.name} is missing. Run pip install ".[bench]".', True
        print(f"\n## {name}\n\n{text}", flush=True)
    if arguments.plot:
        importlib.import_module("benchmarks.measuring").plot_speedups(arguments.plot, title)
    sys.exit(int(missing))


if __name__ == "__main__":
    main()
