"""Learning step weights for a family, with validation, early stopping and checkpoints."""

import copy
import hashlib
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningModule
from torch import Tensor
from torchmetrics import MeanMetric

from nfnet.fuzzy import NeuroFuzzyNetwork
from nfnet.solver.preconditioners.multilevel.rules import is_multilevel
from nfnet.training.config.schema import TrainingConfig
from nfnet.training.data.members import Member
from nfnet.training.modules.checkpoint import damaged, read_checkpoint, write_checkpoint
from nfnet.training.modules.step_weights import optimizer_for

EPOCHS = 12
_LEAST_UPDATES = 8  # in an epoch, so that a family of one or two is not judged after every update
_DRAWS = 2  # problems for each matrix, taken in turn


def default_steps(preconditioner: str) -> int:
    """To unroll."""
    return 8 if preconditioner == "multilevel" else 30


@dataclass
class Progress:
    """The lists have an entry for the starting rules and one for each epoch."""

    costs: list[list[float]] = field(default_factory=list)  # on validation; the loss breaks ties
    steps: list[float] = field(default_factory=list)  # on validation, as a geometric mean

    @property
    def epochs(self) -> int:
        return max(0, len(self.costs) - 1)

    @property
    def best(self) -> int:
        return self.costs.index(min(self.costs))


class FamilyWeights(LightningModule):
    """A batch is only a number. Each process works out its matrix from that, the epoch and its rank.

    Nothing else is random, so a run that resumes goes on exactly as it would have.
    """

    def __init__(
        self,
        network: NeuroFuzzyNetwork,
        training: Sequence[Member],
        validation: Sequence[Member],
        config: TrainingConfig,
        seed: int,
        checkpoint: Path | None = None,
    ) -> None:
        super().__init__()
        self.network, self.members, self.held_out = network, training, validation
        self.config, self.seed, self.checkpoint = config, seed, checkpoint
        self.epochs, self.steps = (
            EPOCHS if config.epochs is None else config.epochs,
            config.steps or default_steps(training[0].solver.preconditioner),
        )
        self.optimizer = optimizer_for(network, config)
        self.rates = [group["lr"] for group in self.optimizer.param_groups]
        self.loss = MeanMetric(nan_strategy="disable", sync_on_compute=False)
        self.progress, self.best_rules = Progress(), copy.deepcopy(network.state_dict())
        self.broke_down, self.resumed_after = False, 0
        settings = asdict(config) | dict.fromkeys(("epochs", "patience", "processes", "timeout"))
        problems = [(member.digest(), member.solver) for member in (*training, *validation)]
        self.run = hashlib.sha256(repr((settings, seed, problems, network.describe())).encode()).hexdigest()

    @property
    def finished(self) -> bool:
        progress = self.progress
        return bool(progress.costs) and (
            progress.epochs >= self.epochs or progress.epochs - progress.best >= self.config.patience
        )

    def batches(self, processes: int) -> range:
        return range(math.ceil(max(len(self.members), _LEAST_UPDATES) / processes))

    def resume(self, path: Path) -> None:
        state = read_checkpoint(path, self.run)
        try:
            self.best_rules = state["best rules"]
            for rules in (self.best_rules, state["rules"]):  # loading checks their shapes
                self.network.load_state_dict(rules)
            self.optimizer.load_state_dict(state["optimizer"])
            self.progress = Progress(**state["progress"])
            if self.progress.best >= len(self.progress.steps):
                raise damaged(path)
        except (LookupError, TypeError, ValueError, RuntimeError, AttributeError):
            raise damaged(path) from None

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self.optimizer

    def on_train_start(self) -> None:
        if not self.progress.costs:
            self._judge()

    def on_train_epoch_start(self) -> None:
        self.loss.reset()
        epoch = self.progress.epochs
        self.order = np.random.default_rng([self.seed, epoch]).permutation(len(self.members))
        for group, rate in zip(self.optimizer.param_groups, self.rates, strict=True):
            group["lr"] = rate * (1 + math.cos(math.pi * epoch / max(1, self.epochs))) / 2

    def on_train_batch_start(self, *_: Any) -> int | None:
        return -1 if self.broke_down or self.finished else None

    def training_step(self, batch: int) -> Tensor:
        place = batch * self.trainer.world_size + self.global_rank
        draw = (self.progress.epochs + place // len(self.order)) % _DRAWS
        loss = self._cautious(
            self.members[self.order[place % len(self.order)]].loss(self.network, self.steps, draw)
        )
        self.loss.update(loss.detach())
        # This gives every parameter a gradient, and through it every process learns of a NaN in one.
        return loss + 0 * loss.detach() * sum(parameter.sum() for parameter in self.network.parameters())

    def configure_gradient_clipping(self, *_: Any, **__: Any) -> None:
        slopes = self.network.slopes
        if is_multilevel(self.network) and slopes is not None and slopes.grad is not None:
            slopes.grad *= slopes != 0  # only those that were written
        torch.nn.utils.clip_grad_norm_(self.network.parameters(), 1.0)

    def on_train_batch_end(self, *_: Any) -> None:
        self.broke_down = not all(parameter.isfinite().all() for parameter in self.network.parameters())

    def on_train_epoch_end(self) -> None:
        if not (self.broke_down or self.finished):
            self._judge()
        self.trainer.should_stop = self.broke_down or self.finished

    def _cautious(self, loss: Tensor) -> Tensor:
        return loss + self.config.caution * loss.relu()

    @torch.no_grad()
    def _judge(self) -> None:
        """Solve the held-out matrices, keep the rules if they are the best so far, and save all."""
        rows = torch.zeros(len(self.held_out), 3, dtype=torch.float64)
        for index in range(self.global_rank, len(rows), self.trainer.world_size):
            member = self.held_out[index]
            steps = member.steps(self.network)
            rows[index, 0] = self._cautious(rows.new_tensor(steps / member.plain_steps).log())
            rows[index, 1] = member.loss(self.network, self.steps, 0).nan_to_num(math.inf)
            rows[index, 2] = math.log(steps)
        cost, loss, log_steps = self.trainer.strategy.reduce(rows, reduce_op="sum").mean(0).tolist()
        progress = self.progress
        progress.costs.append([cost, loss])
        progress.steps.append(math.exp(log_steps))
        if progress.best == progress.epochs:
            self.best_rules = copy.deepcopy(self.network.state_dict())
        self.save_progress()

    def save_progress(self) -> None:
        if self.checkpoint is not None:
            state = {
                "rules": self.network.state_dict(),
                "best rules": self.best_rules,
                "optimizer": self.optimizer.state_dict(),
                "progress": asdict(self.progress),
            }
            write_checkpoint(self.checkpoint, self.run, state)
