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
from nfnet.training.modules.step_weights import is_finite, optimizer_for, train_only_written_slopes

#: A family is trained for at most this many epochs, unless the config says otherwise.
EPOCHS = 12
#: An epoch has at least this many updates, so that a family of one or two is not judged after every update.
_LEAST_UPDATES = 8
#: Each matrix has this many problems to train on, which take turns.
_DRAWS = 2
#: These settings may differ when a run resumes, and so are no part of its fingerprint.
_FREE_SETTINGS = ("epochs", "patience", "processes", "timeout")


def default_steps(preconditioner: str) -> int:
    """Return the number of steps to unroll. A multilevel step gains and costs more than the others."""
    return 8 if preconditioner == "multilevel" else 30


@dataclass
class Progress:
    """The results on validation. Each list has an entry for the starting rules and one for each epoch."""

    #: A cost is the mean log ratio of the steps to those with weights of 1, and then the loss, to break ties.
    costs: list[list[float]] = field(default_factory=list)
    #: These are geometric means of the steps.
    steps: list[float] = field(default_factory=list)

    @property
    def epochs(self) -> int:
        return max(0, len(self.costs) - 1)

    @property
    def best(self) -> int:
        """The epoch of the least cost. Epoch 0 stands for the starting rules."""
        return self.costs.index(min(self.costs))


class FamilyWeights(LightningModule):
    """This trains the rules on one matrix in each update, and judges them by real solves after each epoch.

    A batch is only a number. Each process works out its matrix from that, the epoch and its rank.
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
        self.network = network
        self.members = training
        self.held_out = validation
        self.config = config
        self.seed = seed
        self.checkpoint = checkpoint
        self.epochs = EPOCHS if config.epochs is None else config.epochs
        self.steps = config.steps or default_steps(training[0].solver.preconditioner)
        self.optimizer = optimizer_for(network, config)
        self.rates = [group["lr"] for group in self.optimizer.param_groups]
        self.loss = MeanMetric(nan_strategy="disable", sync_on_compute=False)
        self.progress = Progress()
        self.best_rules = copy.deepcopy(network.state_dict())
        self.broke_down = False
        self.resumed_after = 0
        self.fingerprint = self._fingerprint()

    def _fingerprint(self) -> str:
        """Return a hash of the settings, matrices and starting rules, which a checkpoint must match."""
        settings = asdict(self.config) | dict.fromkeys(_FREE_SETTINGS)
        problems = [(member.digest(), member.solver) for member in (*self.members, *self.held_out)]
        text = repr((settings, self.seed, problems, self.network.describe()))
        return hashlib.sha256(text.encode()).hexdigest()

    @property
    def finished(self) -> bool:
        """Whether all epochs are done, or too many have passed without a gain."""
        progress = self.progress
        if not progress.costs:
            return False
        return progress.epochs >= self.epochs or progress.epochs - progress.best >= self.config.patience

    def batches(self, processes: int) -> range:
        """Return the batches that each process takes in an epoch."""
        return range(math.ceil(max(len(self.members), _LEAST_UPDATES) / processes))

    def resume(self, path: Path) -> None:
        state = read_checkpoint(path, self.fingerprint)
        try:
            self.best_rules = state["best rules"]
            for rules in (self.best_rules, state["rules"]):  # Loading them checks their shapes.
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
        # The cosine schedule is computed from the epoch, so that it has no state for a checkpoint to hold.
        for group, rate in zip(self.optimizer.param_groups, self.rates, strict=True):
            group["lr"] = rate * (1 + math.cos(math.pi * epoch / max(1, self.epochs))) / 2

    def on_train_batch_start(self, *_: Any) -> int | None:
        """Lightning skips the rest of the epoch if this returns -1."""
        return -1 if self.broke_down or self.finished else None

    def training_step(self, batch: int) -> Tensor:
        place = batch * self.trainer.world_size + self.global_rank
        repeat, position = divmod(place, len(self.order))
        member = self.members[self.order[position]]
        draw = (self.progress.epochs + repeat) % _DRAWS
        loss = self._cautious(member.loss(self.network, self.steps, draw))
        self.loss.update(loss.detach())
        # This gives every parameter a gradient, and through it every process learns of a NaN in one.
        return loss + 0 * loss.detach() * sum(parameter.sum() for parameter in self.network.parameters())

    def configure_gradient_clipping(self, *_: Any, **__: Any) -> None:
        if is_multilevel(self.network):
            train_only_written_slopes(self.network)
        torch.nn.utils.clip_grad_norm_(self.network.parameters(), 1.0)

    def on_train_batch_end(self, *_: Any) -> None:
        self.broke_down = not is_finite(self.network)

    def on_train_epoch_end(self) -> None:
        if not (self.broke_down or self.finished):
            self._judge()
        self.trainer.should_stop = self.broke_down or self.finished

    def _cautious(self, loss: Tensor) -> Tensor:
        """Add the extra cost of doing worse than weights of 1."""
        return loss + self.config.caution * loss.relu()

    @torch.no_grad()
    def _judge(self) -> None:
        """Solve the held-out matrices, keep the rules if they are the best so far, and save all."""
        # Each process fills the rows of its own matrices, so that the sum over the processes has them all.
        rows = torch.zeros(len(self.held_out), 3, dtype=torch.float64)
        for index in range(self.global_rank, len(rows), self.trainer.world_size):
            member = self.held_out[index]
            steps = member.steps(self.network)
            own_cost = self._cautious(rows.new_tensor(steps / member.plain_steps).log())
            own_loss = member.loss(self.network, self.steps, 0).nan_to_num(math.inf)
            rows[index] = rows.new_tensor([own_cost, own_loss, math.log(steps)])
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
            write_checkpoint(self.checkpoint, self.fingerprint, state)
