"""Learning trust rules by backpropagation through the rounds of a robust solve, on generated problems."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback, LightningModule
from lightning.pytorch.loggers import Logger
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor
from torch.nn.functional import softplus

from nfnet.arguments.options import require_count
from nfnet.errors import InputError
from nfnet.fitting.robust.evidence import RowEvidence
from nfnet.fitting.robust.rounds import FEATURES, feature_names, run_rounds
from nfnet.fitting.robust.start import core_start
from nfnet.fuzzy import NeuroFuzzyNetwork
from nfnet.training.data.trust_problems import SHAPES, Problems, generate
from nfnet.training.modules.trainer import run_module

PRIOR_RULES = """
IF residual is small AND leverage is low THEN trust is 0.99
IF residual is small AND leverage is high AND shared is small THEN trust is 0.99
IF residual is small AND leverage is very high AND shared is small THEN trust is 0.99
IF residual is small AND leverage is extreme THEN trust is 0.99 [frozen]
IF residual is small AND leverage is high AND shared is medium THEN trust is 0.02
IF residual is medium AND shared is small AND contamination is low AND scarcity is low THEN trust is 0.7
IF residual is medium AND shared is small AND contamination is low AND scarcity is high THEN trust is 0.7
IF residual is medium AND shared is small AND contamination is high THEN trust is 0.3
IF residual is medium AND leverage is low AND shared is medium THEN trust is 0.02
IF residual is medium AND leverage is high AND shared is medium THEN trust is 0.02
IF residual is medium AND leverage is very high AND shared is medium THEN trust is 0.02
IF residual is medium AND shared is large THEN trust is 0.02
IF residual is large AND leverage is low AND contamination is low THEN trust is 0.02
IF residual is large AND leverage is low AND contamination is high THEN trust is 0.02
IF residual is large AND leverage is high THEN trust is 0.02
IF residual is large AND leverage is very high THEN trust is 1e-4
IF residual is large AND leverage is extreme THEN trust is 1e-100 [frozen]
IF residual is huge THEN trust is 0 [frozen]
"""
#: The sigmoid of this score is exactly 0, as it must be to silence an outlier of any size.
_NO_TRUST = -1000.0
#: Adam's steps in the centres and widths are multiplied by these, one for each of FEATURES. The last two
#: features are shares of 1, whose terms a full step would overrun.
_STEP_FACTORS = (1.0, 1.0, 1.0, 0.1, 0.1)
#: Trusting a bad equation costs this many times as much as distrusting a good one.
_COST_OF_TRUSTING = 6.0
#: The conclusions learn this many times faster than the rest, since scores range more widely than features.
_CONCLUSION_RATE = 5.0
# Beside the true fit, a good equation may look bad and a bad one good. Neither has anything to teach, so only
# those count whose residual, in units of the noise, is on the right side of these.
_LARGEST_GOOD_RESIDUAL = 3.5
_LEAST_BAD_RESIDUAL = 2.5
#: A score counts as wrong by at most this much, so that a rule such as `_NO_TRUST` cannot swamp the loss.
_WORST_MARGIN = -10


@dataclass
class TrustConfig:
    """Training trust rules on generated problems. The defaults give the shipped rules.

    Args:
        seed: Fixes the problems and their order.
        batches: The number of batches to generate.
        batch_size: The number of problems in each.
        epochs: Passes over the batches.
        learning_rate: Adam's, at the start.
    """

    seed: int = 0
    batches: int = 192
    batch_size: int = 48
    epochs: int = 3
    learning_rate: float = 0.02

    def __post_init__(self) -> None:
        require_count("seed", self.seed)
        for name in ("batches", "batch_size", "epochs"):
            require_count(name, getattr(self, name), least=1)
        if not 0 < self.learning_rate < math.inf:
            raise InputError(f"learning_rate is {self.learning_rate!r}; give a positive number")


def prior_rules() -> NeuroFuzzyNetwork:
    """Return the rules that training starts from."""
    network = NeuroFuzzyNetwork.from_rules(PRIOR_RULES, FEATURES)
    with torch.no_grad():
        network.c[-1] = _NO_TRUST
    return network


class Batch:
    """Problems with their high-breakdown start, which does not depend on the rules and so is made once."""

    def __init__(self, problems: Problems) -> None:
        self.evidence = RowEvidence(problems.A, problems.b, core_start)
        self.b = problems.b
        self.good = problems.good
        self.least = self.error(self.good.double())
        residuals = self.evidence.residuals(self.good.double()).abs()
        cost_of_distrust = (residuals < _LARGEST_GOOD_RESIDUAL).double()
        cost_of_trust = _COST_OF_TRUSTING * (residuals > _LEAST_BAD_RESIDUAL)
        self.cost = torch.where(self.good, cost_of_distrust, cost_of_trust)

    def error(self, trust: Tensor) -> Tensor:
        """Return ‖A x‖² over the good equations for the fit with this trust. The true x is zero."""
        return ((self.b - self.evidence.fit(trust)[0]) * self.good).square().sum((1, 2))


class TrustRules(LightningModule):
    """The loss is the log of a fit's squared error over that of a fit to the good equations alone.

    To this is added the cross-entropy of each round's trust against which equations are good.
    """

    def __init__(self, network: NeuroFuzzyNetwork, config: TrustConfig) -> None:
        super().__init__()
        self.network = network
        self.config = config
        self.places = [FEATURES.index(name) for name in feature_names(network)]

    def loss(self, batch: Batch) -> Tensor:
        scores = []

        def judge(features: Tensor) -> Tensor:
            scores.append(self.network.score(features[..., self.places]).unsqueeze(2))
            return scores[-1].squeeze(2).sigmoid()

        error = batch.error(run_rounds(batch.evidence, judge).trust)
        # The good equations' fit has an expected error of `rank`. Adding it keeps lucky fits from counting.
        rank = batch.evidence.rank.flatten()
        excess = ((error + rank) / (batch.least + rank)).log()
        # Once a cluster has captured the fit, the error no longer responds to the rules, but this does.
        margins = torch.stack(scores) * torch.where(batch.good, 1.0, -1.0)
        mistakes = softplus(-margins.clamp_min(_WORST_MARGIN)) * batch.cost
        return excess.mean() + mistakes.mean()

    def optimizer_step(self, *arguments: Any, **keywords: Any) -> None:
        """Take Adam's step and then shorten it by `_STEP_FACTORS`, as no scaling of gradients could."""
        memberships = (self.network.m, self.network.sigma)
        before = [parameter.detach().clone() for parameter in memberships]
        super().optimizer_step(*arguments, **keywords)
        factors = torch.tensor(_STEP_FACTORS)[self.places].to(self.network.m)
        with torch.no_grad():
            for parameter, old in zip(memberships, before, strict=True):
                parameter.copy_(old + factors * (parameter - old))

    def training_step(self, batch: Batch) -> Tensor:
        loss = self.loss(batch)
        if not loss.isfinite():
            raise FloatingPointError("the trust rules' loss is not finite: lower learning_rate")
        self.log("loss", loss, batch_size=len(batch.b), logger=self.logger is not None)
        return loss

    def configure_optimizers(self) -> OptimizerLRScheduler:
        network = self.network
        rate = self.config.learning_rate
        conclusions = [network.c] if network.slopes is None else [network.c, network.slopes]
        groups: list[dict[str, Any]] = [
            {"params": [network.m, network.sigma]},
            {"params": conclusions, "lr": _CONCLUSION_RATE * rate},
        ]
        optimizer = torch.optim.Adam(groups, rate)
        steps = self.config.epochs * self.config.batches
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def configure_gradient_clipping(self, *_: Any, **__: Any) -> None:
        # A cluster on the edge of being let in has a gradient that would drown all the others.
        torch.nn.utils.clip_grad_norm_(self.network.parameters(), 0.1)


def train_trust(
    config: TrustConfig,
    network: NeuroFuzzyNetwork | None = None,
    logger: Logger | None = None,
    callbacks: Sequence[Callback] = (),
) -> NeuroFuzzyNetwork:
    """Train `network` in place, or else the prior rules, and return it."""
    network = prior_rules() if network is None else network
    random = np.random.default_rng(config.seed)
    batches = [
        Batch(generate(random, config.batch_size, *SHAPES[index % len(SHAPES)]))
        for index in range(config.batches)
    ]
    run_module(TrustRules(network, config), batches, config.epochs, "trust rules", logger, callbacks)
    return network
