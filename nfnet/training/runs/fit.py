"""`fit`: step rules for a family of matrices."""

import copy
import math
import os
import warnings
from collections.abc import Sequence
from numbers import Real
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from lightning.pytorch import Callback

from nfnet.arguments.options import Options, require_choice, require_count
from nfnet.errors import InputError
from nfnet.fuzzy import NeuroFuzzyNetwork
from nfnet.training.config.schema import NetworkConfig, SolverConfig, TrainingConfig
from nfnet.training.data.family_source import Split, hold_out
from nfnet.training.data.members import Member, split_matrices
from nfnet.training.modules.family_weights import EPOCHS, FamilyWeights
from nfnet.training.modules.starting_rules import resolved_network, starting_network
from nfnet.training.modules.trainer import run_module


def fit(
    matrices: Any,
    assume: Literal["full_rank", "positive_definite"] | None = None,
    *,
    validation: Any = None,
    network: NeuroFuzzyNetwork | None = None,
    preconditioner: Literal["sweep", "diagonal", "multilevel"] = "sweep",
    epochs: int = EPOCHS,
    patience: int = TrainingConfig.patience,
    learning_rate: float = TrainingConfig.learning_rate,
    seed: int = 0,
    checkpoint: str | os.PathLike[str] | None = None,
) -> NeuroFuzzyNetwork:
    """Learn step weights for matrices like these, to pass to `nfnet.solve` as `network`.

    The result takes no more steps on the held-out matrices, in the geometric mean, than the starting rules.
    Training runs on the CPU in double precision, with memory in proportion to the nonzeros. If the loss
    becomes NaN it stops with a `RuntimeWarning` and returns the best rules so far.

    Args:
        matrices: One dense or sparse matrix, a batch, or a list of them in any shapes.
        assume: As in `nfnet.solve`.
        validation: The matrices to hold out. By default a fifth of `matrices`; a lone matrix is judged on a
            right-hand side that it is not trained on.
        network: Rules to train on from, which are copied. By default new ones that give all weights 1.
        preconditioner: The form in which the weights will be used. On grids and meshes, "multilevel".
        epochs: The most passes over the matrices.
        patience: Stop after this many epochs without a gain on validation.
        learning_rate: Adam's, at the start.
        seed: Decides the split, the problems and where the rules start.
        checkpoint: A file that is written after every epoch. If it exists, training resumes from it.
    """
    require_choice("preconditioner", preconditioner, ("sweep", "diagonal", "multilevel"))
    Options(preconditioner=preconditioner, assume=assume, network=network)  # This checks the three.
    require_count("epochs", epochs)
    require_count("patience", patience, 1)
    require_count("seed", seed)
    if seed >= 2**32:
        raise InputError(f"seed must be below 2**32, got {seed}")
    if not isinstance(learning_rate, Real) or not 0 <= learning_rate < math.inf:
        raise InputError(f"learning_rate must be a number of at least 0, got {learning_rate!r}")
    if not isinstance(checkpoint, str | os.PathLike | None):
        raise InputError(f"checkpoint must be a file's path or None, got {checkpoint!r}")
    config = TrainingConfig("adam", learning_rate=float(learning_rate), epochs=epochs, patience=patience)
    seed = int(seed)
    path = None if checkpoint is None else Path(checkpoint)
    with torch.inference_mode(False), torch.enable_grad():
        given = split_matrices(matrices, "matrices")
        if validation is None:
            split = hold_out(given, None, seed)
        else:
            split = Split(training=given, validation=split_matrices(validation, "validation"))
        training, held_out = members_of(split, SolverConfig(preconditioner, assume), seed)
        if not isinstance(network, NeuroFuzzyNetwork):
            start = resolved_network(NetworkConfig(), family=True, preconditioner=preconditioner)
            network = starting_network(start, [member.form for member in training], seed, preconditioner)
        network = copy.deepcopy(network).to("cpu", torch.float64).requires_grad_(True)
        module = FamilyWeights(network, training, held_out, config, seed, path)
        if path is not None and path.exists():
            module.resume(path)
        return train_family(module)


def members_of(split: Split, solver: SolverConfig, seed: int) -> tuple[list[Member], list[Member]]:
    """Return the members to train on and those to validate on, each with a seed of its own."""
    matrices = split.training + split.validation
    seeds = np.random.default_rng(seed).integers(2**30, size=len(matrices)).tolist()
    members = [Member(matrix, solver, own) for matrix, own in zip(matrices, seeds, strict=True)]
    return members[: len(split.training)], members[len(split.training) :]


def train_family(
    module: FamilyWeights, callbacks: Sequence[Callback] = (), placement: dict[str, Any] | None = None
) -> NeuroFuzzyNetwork:
    """Train for the epochs that are left, and return the best rules."""
    if not module.finished:
        processes = placement["devices"] * placement["num_nodes"] if placement else 1
        epochs = max(1, module.epochs - module.progress.epochs)
        run_module(module, module.batches(processes), epochs, "Training", None, callbacks, placement)
    if module.broke_down and module.trainer.is_global_zero:
        warnings.warn(
            f"the loss became NaN or infinite in epoch {module.progress.epochs + 1}, so training stopped and "
            f"keeps the rules of epoch {module.progress.best}; lower the learning rate",
            RuntimeWarning,
            stacklevel=3,
        )
    module.network.load_state_dict(module.best_rules)
    module.network.zero_grad()
    return module.network
