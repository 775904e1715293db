"""The matrices that a config's `family` names."""

from pathlib import Path
from typing import Any

import numpy as np

from nfnet.errors import InputError
from nfnet.io import read
from nfnet.operators.base import Stored
from nfnet.training.config.schema import FamilyConfig
from nfnet.training.data import mesh_kinds, mixed_kinds
from nfnet.training.data.grid_families import generate
from nfnet.training.data.members import split_matrices

Split = tuple[list[Stored], list[Stored]]  # to train on, and to validate on


def hold_out(matrices: list[Stored], count: int | None, seed: int) -> Split:
    """A lone matrix is in both parts, with a different problem in each."""
    if len(matrices) == 1 and count is None:
        return matrices, matrices
    count = count or _fifth(len(matrices))
    if count >= len(matrices):
        raise InputError(
            f"family.validation_count is {count} of {len(matrices)} matrices; leave one to train on"
        )
    shuffled = [matrices[index] for index in np.random.default_rng(seed).permutation(len(matrices))]
    return shuffled[count:], shuffled[:count]


def load_family(config: FamilyConfig, seed: int) -> Split:
    if config.folder is not None:
        return hold_out(_read_folder(Path(config.folder)), config.validation_count, seed)
    count, side = config.validation_count or _fifth(config.count), config.validation_side or config.side
    other = seed + 2**32  # no run trains on what another validates on
    if config.generate in ("general", "meshes"):
        mix: Any = mixed_kinds if config.generate == "general" else mesh_kinds
        training = mixed_kinds.generate_mix(mix.TRAINING, config.count, config.side, seed)
        validation = mixed_kinds.generate_mix(mix.HELD_OUT, count, side, other)
    else:
        training = generate(str(config.generate), config.count, config.side, seed)
        validation = generate(str(config.generate), count, side, other)
    return split_matrices(training, "family"), split_matrices(validation, "family")


def _fifth(count: int) -> int:
    return max(1, round(count / 5))


def _is_aside(path: Path) -> bool:
    return path.name.upper().startswith((".", "README", "LICENSE", "LICENCE"))


def _read_folder(folder: Path) -> list[Stored]:
    try:
        paths = sorted(path for path in folder.iterdir() if path.is_file() and not _is_aside(path))
    except OSError as error:
        raise InputError(
            f"{folder}: cannot be listed ({error.strerror}); give family.folder a folder"
        ) from None
    if not paths:
        raise InputError(f"{folder}: holds no files; put one matrix in each")
    matrices = []
    for path in paths:
        A = read(path)
        if A.ndim < 2:
            raise InputError(f"{path}: holds a vector; keep only matrices in family.folder")
        matrices += split_matrices(A, str(path))
    return matrices
