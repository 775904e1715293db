"""Sharing a family among processes with Lightning's DDP."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any

import torch.distributed
from lightning.pytorch.plugins.environments import LightningEnvironment, TorchElasticEnvironment
from lightning.pytorch.strategies import DDPStrategy

from nfnet.errors import InputError
from nfnet.training.config.schema import TrainingConfig


class LostProcess(RuntimeError):
    """Another process of the run has died, or has not answered in time."""


def _launched() -> bool:
    """Tell whether torchrun or the like has started all the processes. Otherwise Lightning starts them."""
    return {"RANK", "LOCAL_RANK", "WORLD_SIZE"} <= set(os.environ)


def is_first(config: TrainingConfig) -> bool:
    """Tell whether this is the process that writes and prints."""
    if _launched():
        return os.environ["RANK"] == "0"
    return config.processes == 1 or os.environ.get("LOCAL_RANK", "0") == "0"


def placement(config: TrainingConfig) -> dict[str, Any] | None:
    """Return the trainer's arguments for several processes, or None if there is only one."""
    total = int(os.environ["WORLD_SIZE"]) if _launched() else config.processes
    if total == 1:
        return None
    local = int(os.environ.get("LOCAL_WORLD_SIZE", config.processes))
    if local != config.processes or total % local:
        raise InputError(
            f"training.processes is {config.processes}, but {local} of {total} run on this machine; "
            "start that many on each"
        )
    strategy = DDPStrategy(
        cluster_environment=TorchElasticEnvironment() if _launched() else LightningEnvironment(),
        process_group_backend="gloo",
        timeout=timedelta(seconds=config.timeout),
    )
    return {
        "devices": local,
        "num_nodes": total // local,
        "strategy": strategy,
        "use_distributed_sampler": False,
    }


@contextmanager
def noticing_lost_processes(config: TrainingConfig) -> Iterator[None]:
    """Turn the error of a failed exchange between processes into `LostProcess`, which says what to do."""
    try:
        yield
    except RuntimeError as error:
        if not isinstance(error, torch.distributed.DistError) and "gloo" not in str(error).lower():
            raise
        raise LostProcess(
            f"another process died or gave no answer within training.timeout, {config.timeout:g} s; "
            "go on from the last checkpoint with --resume"
        ) from error
