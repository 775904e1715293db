"""Training the optimizer's rules on generated losses."""

from typing import Any, NamedTuple

import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from nfnet.fuzzy import NeuroFuzzyNetwork
from nfnet.optim import FuzzyPolakRibiere
from nfnet.optim.weights import feature_names, features, weights_from
from nfnet.training.data.losses import Loss

PRIOR_RULES = [
    f"IF spread is {spread} AND evidence is {evidence} "
    f"THEN scale is 1 WITH slopes stiffness {slope}, activity -0.01"
    for spread, slope in (("small", -0.5), ("medium", -1.5), ("large", -2))
    for evidence in ("little", "much")
]
_MOST_STEPS, _STATES = 60, 6  # on each loss
_FLATTEST = 1e-6  # of the scaled Hessian's eigenvalues


class State(NamedTuple):
    """What the rules saw at a step, and the diagonals of the Hessian there and of its inverse."""

    features: Tensor
    diagonal: Tensor
    inverse_diagonal: Tensor


def visit(loss: Loss, network: NeuroFuzzyNetwork) -> list[State]:
    """States that the optimizer passes through with these rules, evenly spaced."""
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
    return [_state(loss, network, memory) for memory in path[:: len(path) // _STATES + 1]]


def _state(loss: Loss, network: NeuroFuzzyNetwork, memory: dict[str, Any]) -> State:
    x = memory["x"]
    hessian: Any = torch.autograd.functional.hessian(loss.function, x[:, 0], vectorize=True)
    unit = hessian.diagonal().abs().clamp_min(1e-30)
    values, vectors = torch.linalg.eigh(hessian / torch.outer(unit, unit).sqrt())
    values = values.abs().clamp_min(_FLATTEST)  # far from a minimum some are negative
    seen = features(feature_names(network), x, memory["descent"], memory)
    return State(seen, vectors.square() @ values * unit, vectors.square() @ (1 / values) / unit)


class OptimizerRules(LightningModule):
    """A batch is a loss. The rules lower the condition tr(W H) tr((W H)⁻¹) that their weights W leave.

    Its states are those that the starting rules visit.
    """

    def __init__(self, network: NeuroFuzzyNetwork, learning_rate: float, updates: int) -> None:
        super().__init__()
        self.network, self.learning_rate, self.updates = network, learning_rate, updates

    def excess(self, states: list[State]) -> Tensor:
        """The mean logarithm of that condition over the least that any weights leave."""
        logs = []
        for seen, diagonal, inverse in states:
            weights = weights_from(self.network, seen)[:, 0]
            least = (diagonal * inverse).sqrt().sum().square()
            logs.append(((weights @ diagonal) * (inverse / weights).sum() / least).log())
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

    def configure_optimizers(self) -> Any:
        network: Any = self.network
        shapes: dict[str, Any] = {"params": [network.m, network.sigma], "lr": self.learning_rate / 10}
        optimizer = torch.optim.Adam([{"params": [network.slopes]}, shapes], self.learning_rate)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, self.updates)
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]

    def configure_gradient_clipping(self, *_: Any, **__: Any) -> None:
        slopes: Any = self.network.slopes
        slopes.grad *= slopes != 0  # only those that were written
        torch.nn.utils.clip_grad_norm_(self.network.parameters(), 1.0)
