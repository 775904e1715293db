"""Learning the step weights by backpropagation through unrolled steps."""

import copy
import math
from typing import Any, NamedTuple

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor

from nfnet.autodiff.unrolled.steps import unroll
from nfnet.fuzzy import NeuroFuzzyNetwork
from nfnet.fuzzy.backpropagation import fuzzy_backpropagation
from nfnet.solver.algebra.forms import Form
from nfnet.solver.selection.preconditioners import NAMED
from nfnet.training.config.schema import TrainingConfig
from nfnet.training.modules.metrics import LogResidual

#: This share of each learning rate is left at the end, so that the rules can settle at a zero of the
#: residual.
LAST_RATE = 1e-5
#: Training stops at this loss, below which there is nothing left to learn but rounding.
SOLVED = -13.0


class Sample(NamedTuple):
    """One system N z = g to learn from. No solution comes with it."""

    form: Form
    g: Tensor


def optimizer_for(network: NeuroFuzzyNetwork, config: TrainingConfig) -> torch.optim.Optimizer:
    if config.optimizer == "adam":
        # Adam gets a short memory, since the gradient turns sharply near a zero of the residual.
        return torch.optim.Adam(network.parameters(), config.learning_rate, betas=(0.8, 0.99))
    return fuzzy_backpropagation(network, config.eta_c, config.eta_m, config.eta_sigma)


def is_finite(network: NeuroFuzzyNetwork) -> bool:
    return all(parameter.isfinite().all() for parameter in network.parameters())


def train_only_written_slopes(network: NeuroFuzzyNetwork) -> None:
    """Zero the gradient of each slope that is zero, so that the rules stay short enough to read."""
    slopes = network.slopes
    if slopes is not None and slopes.grad is not None:
        slopes.grad *= slopes != 0


class StepWeights(LightningModule):
    """This trains the rules on one system.

    The loss is log₁₀(‖g - N z‖ / ‖g‖) after `steps` steps, with N scaled to a unit diagonal.
    """

    def __init__(
        self, network: NeuroFuzzyNetwork, preconditioner: str, steps: int, config: TrainingConfig
    ) -> None:
        super().__init__()
        self.network = network
        self.preconditioner = preconditioner
        self.steps = steps
        self.config = config
        self.loss = LogResidual()

    def training_step(self, sample: Sample) -> Tensor:
        form, g = sample
        preconditioner = NAMED[self.preconditioner].build(form, self.network)
        z = unroll(form, preconditioner, g, self.steps).iterates[-1]
        product, _ = form.product(z)
        loss = self.loss((g - product) / form.scale, g / form.scale)
        # A matrix too small for levels leaves no path to multilevel rules, and backward needs one.
        return loss + 0 * self.network.c.sum()

    def on_train_epoch_start(self) -> None:
        self.loss.reset()

    def configure_optimizers(self) -> OptimizerLRScheduler:
        optimizer = optimizer_for(self.network, self.config)
        epochs = self.trainer.max_epochs or 1
        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda k: LAST_RATE ** ((k / epochs) ** 2))
        return [optimizer], [schedule]

    def configure_gradient_clipping(self, *_: Any, **__: Any) -> None:
        # The logarithm's slope grows without bound as the residual falls. Steps of bounded length that
        # shrink with the schedule settle into such a funnel, where plain descent would leap out of it.
        torch.nn.utils.clip_grad_norm_(self.network.parameters(), 1.0)


class KeepBest(Callback):
    """This ends training with the rules of least loss, which may be those that it began with."""

    def __init__(self, network: NeuroFuzzyNetwork) -> None:
        self.network = network
        self.rules = copy.deepcopy(network.state_dict())
        self.losses: list[float] = []
        self.best = math.inf
        self.broke_down = False

    def on_before_backward(self, trainer: Trainer, pl_module: LightningModule, loss: Tensor) -> None:
        self.losses.append(loss.item())
        if self.losses[-1] < self.best:
            self.best = self.losses[-1]
            self.rules = copy.deepcopy(self.network.state_dict())

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        self.broke_down = not (is_finite(self.network) and math.isfinite(self.losses[-1]))
        trainer.should_stop = self.broke_down or self.best < SOLVED

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.network.load_state_dict(self.rules)
