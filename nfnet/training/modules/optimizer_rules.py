"""Training the optimizer's rules on generated losses."""

from typing import Any, NamedTuple

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor

from nfnet.fuzzy import NeuroFuzzyNetwork
from nfnet.optim import FuzzyPolakRibiere
from nfnet.optim.weights import feature_names, features, weights_from
from nfnet.training.data.losses import Loss
from nfnet.training.modules.step_weights import train_only_written_slopes

PRIOR_RULES = [
    f"IF spread is {spread} AND evidence is {evidence} "
    f"THEN scale is 1 WITH slopes stiffness {slope}, activity -0.01"
    for spread, slope in (("small", -0.5), ("medium", -1.5), ("large", -2))
    for evidence in ("little", "much")
]
#: The optimizer takes at most this many steps on each loss, and at most `_STATES` of them are trained on.
_MOST_STEPS = 60
_STATES = 6
#: Eigenvalues of the Hessian, scaled to a unit diagonal, are raised to this, so that its inverse is finite.
_LEAST_EIGENVALUE = 1e-6
#: The centres and widths of the rules learn this many times more slowly than their slopes.
_SLOWER_MEMBERSHIPS = 10


class State(NamedTuple):
    """What the rules saw at a step, and the diagonals of the Hessian there and of its inverse."""

    features: Tensor
    diagonal: Tensor
    inverse_diagonal: Tensor


def visit(loss: Loss, network: NeuroFuzzyNetwork) -> list[State]:
    """Return evenly spaced states that the optimizer passes through with these rules."""
    x = loss.start.clone().requires_grad_()
    optimizer = FuzzyPolakRibiere([x], network, tol=1e-6)
    path: list[dict[str, Any]] = []

    def closure() -> Tensor:
        value = loss.function(x)
        value.backward()
        return value

    while optimizer.reason is None and len(path) < _MOST_STEPS:
        optimizer.step(closure)
        path.append(optimizer._memory)
    path = [memory for memory in path if "seen" in memory]
    stride = len(path) // _STATES + 1
    return [_state(loss, network, memory) for memory in path[::stride]]


def _state(loss: Loss, network: NeuroFuzzyNetwork, memory: dict[str, Any]) -> State:
    """Far from a minimum the Hessian has negative eigenvalues, so their magnitudes take their place."""
    x = memory["x"]
    hessian = torch.autograd.functional.hessian(loss.function, x[:, 0], vectorize=True)
    assert isinstance(hessian, Tensor)
    scale = hessian.diagonal().abs().clamp_min(1e-30)
    values, vectors = torch.linalg.eigh(hessian / torch.outer(scale, scale).sqrt())
    values = values.abs().clamp_min(_LEAST_EIGENVALUE)
    return State(
        features=features(feature_names(network), x, memory["descent"], memory),
        diagonal=vectors.square() @ values * scale,
        inverse_diagonal=vectors.square() @ (1 / values) / scale,
    )


class OptimizerRules(LightningModule):
    """This trains the rules to lower tr(W H) tr((W H)⁻¹), a condition number for weights W and Hessian H.

    A batch holds the states that the starting rules visit on one loss.
    """

    def __init__(self, network: NeuroFuzzyNetwork, learning_rate: float, updates: int) -> None:
        super().__init__()
        self.network = network
        self.learning_rate = learning_rate
        self.updates = updates

    def excess(self, states: list[State]) -> Tensor:
        """Return the mean logarithm of that condition number over the least that any weights can reach."""
        logs = []
        for state in states:
            weights = weights_from(self.network, state.features)[:, 0]
            condition = (weights @ state.diagonal) * (state.inverse_diagonal / weights).sum()
            least = (state.diagonal * state.inverse_diagonal).sqrt().sum().square()  # By Cauchy-Schwarz.
            logs.append((condition / least).log())
        return torch.stack(logs).mean()

    def training_step(self, states: list[State]) -> Tensor:
        loss = self.excess(states)
        self.log(
            "2 training/loss by epoch",
            loss,
            on_step=False,
            on_epoch=True,
            batch_size=1,
            logger=bool(self.logger),
        )
        return loss

    def configure_optimizers(self) -> OptimizerLRScheduler:
        network = self.network
        groups: list[dict[str, Any]] = [
            {"params": [network.slopes]},
            {"params": [network.m, network.sigma], "lr": self.learning_rate / _SLOWER_MEMBERSHIPS},
        ]
        optimizer = torch.optim.Adam(groups, self.learning_rate)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, self.updates)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def configure_gradient_clipping(self, *_: Any, **__: Any) -> None:
        train_only_written_slopes(self.network)
        torch.nn.utils.clip_grad_norm_(self.network.parameters(), 1.0)
