"""Learning the step weights by backpropagation through unrolled steps."""

import copy
import math
from typing import Any, NamedTuple

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor

from nfnet.autodiff.unrolled.steps import unroll
from nfnet.fuzzy import NeuroFuzzyNetwork
from nfnet.fuzzy.backpropagation import fuzzy_backpropagation
from nfnet.solver.algebra.forms import Form
from nfnet.solver.selection.preconditioners import NAMED
from nfnet.training.config.schema import TrainingConfig
from nfnet.training.modules.metrics import LogResidual

LAST_RATE = 1e-5  # the share of each learning rate that is left at the end
SOLVED = -13.0  # a loss with nothing left to learn but rounding


class Sample(NamedTuple):
    """One system N z = g to learn from. No solution comes with it."""

    form: Form
    g: Tensor


def optimizer_for(network: NeuroFuzzyNetwork, config: TrainingConfig) -> torch.optim.Optimizer:
    if config.optimizer == "adam":
        # A short memory, since the gradient turns sharply near a zero of the residual.
        return torch.optim.Adam(network.parameters(), config.learning_rate, (0.8, 0.99))
    return fuzzy_backpropagation(network, config.eta_c, config.eta_m, config.eta_sigma)


class StepWeights(LightningModule):
    """The loss is log₁₀ of the share of g left after `steps` steps, with N scaled to a unit diagonal."""

    def __init__(
        self, network: NeuroFuzzyNetwork, preconditioner: str, steps: int, config: TrainingConfig
    ) -> None:
        super().__init__()
        self.network, self.preconditioner, self.steps, self.config = network, preconditioner, steps, config
        self.loss = LogResidual()

    def training_step(self, sample: Sample) -> Tensor:
        form, g = sample
        z = unroll(form, NAMED[self.preconditioner].build(form, self.network), g, self.steps).iterates[-1]
        loss = self.loss((g - form.product(z)[0]) / form.scale, g / form.scale)
        # Steps that all find g = 0 leave no path to the rules, and backward needs one.
        return loss + 0 * self.network.c.sum()

    def on_train_epoch_start(self) -> None:
        self.loss.reset()

    def configure_optimizers(self) -> Any:
        optimizer = optimizer_for(self.network, self.config)
        epochs = self.trainer.max_epochs or 1
        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda k: LAST_RATE ** ((k / epochs) ** 2))
        return [optimizer], [schedule]

    def configure_gradient_clipping(self, *_: Any, **__: Any) -> None:
        # The logarithm's slope grows without bound as the residual falls. Steps of bounded length that
        # shrink with the schedule settle into such a funnel, where plain descent would leap out of it.
        torch.nn.utils.clip_grad_norm_(self.network.parameters(), 1.0)


class KeepBest(Callback):
    """Ends training on one sample with the rules of least loss, which may be those that it began with."""

    def __init__(self, network: NeuroFuzzyNetwork) -> None:
        self.network, self.rules = network, copy.deepcopy(network.state_dict())
        self.losses: list[float] = []
        self.best, self.broke_down = math.inf, False

    def on_before_backward(self, trainer: Trainer, pl_module: LightningModule, loss: Tensor) -> None:
        self.losses.append(loss.item())
        if self.losses[-1] < self.best:
            self.best, self.rules = self.losses[-1], copy.deepcopy(self.network.state_dict())

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        finite = all(parameter.isfinite().all() for parameter in self.network.parameters())
        self.broke_down = not (finite and math.isfinite(self.losses[-1]))
        trainer.should_stop = self.broke_down or self.best < SOLVED

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.network.load_state_dict(self.rules)
