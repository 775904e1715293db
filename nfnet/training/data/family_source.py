"""The matrices that a config's `family` names."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import sparse

from nfnet.errors import InputError
from nfnet.io import read
from nfnet.operators.base import Stored
from nfnet.training.config.schema import FamilyConfig
from nfnet.training.data import mesh_kinds, mixed_kinds
from nfnet.training.data.grid_families import generate
from nfnet.training.data.members import split_matrices

#: Seeds are below 2³². Adding this to one gives problems for validation on which no run trains.
VALIDATION_SEED_OFFSET = 2**32


class Split(NamedTuple):
    training: list[Stored]
    validation: list[Stored]


def hold_out(matrices: list[Stored], count: int | None, seed: int) -> Split:
    """Set `count` random matrices aside for validation, by default a fifth.

    A lone matrix is in both parts, and will have a different right-hand side in each.
    """
    if len(matrices) == 1 and count is None:
        return Split(training=matrices, validation=matrices)
    count = count or _fifth(len(matrices))
    if count >= len(matrices):
        raise InputError(
            f"family.validation_count is {count} of {len(matrices)} matrices; leave one to train on"
        )
    shuffled = [matrices[index] for index in np.random.default_rng(seed).permutation(len(matrices))]
    return Split(training=shuffled[count:], validation=shuffled[:count])


def load_family(config: FamilyConfig, seed: int) -> Split:
    """Read the family from its folder, or generate it."""
    if config.folder is not None:
        return hold_out(_read_folder(Path(config.folder)), config.validation_count, seed)
    name = str(config.generate)
    training = _generate(name, config.count, config.side, seed, held_out=False)
    count = config.validation_count or _fifth(config.count)
    side = config.validation_side or config.side
    validation = _generate(name, count, side, seed + VALIDATION_SEED_OFFSET, held_out=True)
    return Split(training=split_matrices(training, "family"), validation=split_matrices(validation, "family"))


def _generate(name: str, count: int, side: int, seed: int, held_out: bool) -> list[sparse.sparray]:
    """A mix holds out whole kinds of matrix, and a single family only other draws."""
    mixes = {"general": mixed_kinds, "meshes": mesh_kinds}
    if name not in mixes:
        return generate(name, count, side, seed)
    kinds = mixes[name].HELD_OUT if held_out else mixes[name].TRAINING
    return mixed_kinds.generate_mix(kinds, count, side, seed)


def _fifth(count: int) -> int:
    return max(1, round(count / 5))


def _is_aside(path: Path) -> bool:
    """Tell whether this is a hidden file or a note, such as a folder of data often has."""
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
