"""The rule files that commands read, and the results that they write."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from nfnet.errors import InputError
from nfnet.fuzzy import NeuroFuzzyNetwork
from nfnet.fuzzy.shipped_rules import shipped_copy
from nfnet.io.writing import check_folder, replacing

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def load_rules(name: str) -> NeuroFuzzyNetwork:
    """Load a rule file or, if there is no file of that name, the shipped rules of that name."""
    if name in ("step", "multilevel", "optimizer", "trust") and not os.path.isfile(name):
        return shipped_copy(name)
    if not os.path.exists(name):
        raise InputError(
            f"{name}: there is no such file; give a rule file, "
            "or step, multilevel, optimizer or trust for the shipped rules"
        )
    return NeuroFuzzyNetwork.load(name)


def check_output(path: Path, inputs: Iterable[str | None]) -> None:
    """Raise now, before long work, if the file could not be written or is an input under any name."""
    check_folder(path)
    if os.path.exists(path):
        if not path.is_file():
            raise InputError(f"{path}: is a folder or a device; give the name of a file")
        if any(name and os.path.exists(name) and path.samefile(name) for name in inputs):
            raise InputError(f"{path}: is an input, which the result would overwrite; choose another name")
    if not os.access(Path(os.path.realpath(path)).parent, os.W_OK):
        raise InputError(f"{path}: its folder is read-only; choose another place")


def check_picture(path: Path, inputs: Iterable[str | None]) -> None:
    """Raise as `check_output` does, and also if the suffix names no format of pictures."""
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"{path}: cannot tell the picture's format; end the name in .png, .svg or .pdf")
    check_output(path, inputs)


def save_picture(figure: "Figure", path: Path) -> None:
    """Write a figure in the format that the suffix names, whole or not at all."""
    with replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=130)
