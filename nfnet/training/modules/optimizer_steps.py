"""Reaching the answer: the optimizer under Lightning, and `nfnet.solve` as its judge."""

from dataclasses import asdict
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from nfnet.api import solve
from nfnet.fuzzy import NeuroFuzzyNetwork
from nfnet.optim import FuzzyPolakRibiere
from nfnet.solution import Solution
from nfnet.solver.krylov.driver import progress
from nfnet.training.config.schema import SolverConfig
from nfnet.training.data.given_system import GivenSystem
from nfnet.training.modules.metrics import LogResidual
from nfnet.training.modules.trainer import progress_bar


def solve_given(system: GivenSystem, config: SolverConfig, description: str, **changes: Any) -> Solution:
    """Run `nfnet.solve` with the config's options and a progress bar. The caller must check the status."""
    with progress_bar(description) as bar, torch.no_grad():

        def report(steps: int, error: float) -> None:
            bar.set_postfix_str(f"error {error:.1e}", refresh=False)
            bar.update(steps)

        token = progress.set(report)
        try:
            return solve(system.A, system.b, on_failure="ignore", **(asdict(config) | changes))
        finally:
            progress.reset(token)


def zero_start(system: GivenSystem) -> Tensor:
    """Return x = 0, in the shape and dtype of the system's solution."""
    return torch.from_numpy(system.b).new_zeros(system.A.shape[1], *system.b.shape[1:])


class Solving(LightningModule):
    """A module whose parameter is x, and for which each batch is one step of `FuzzyPolakRibiere`."""

    def __init__(self, system: GivenSystem, network: NeuroFuzzyNetwork, config: SolverConfig) -> None:
        super().__init__()
        self.automatic_optimization = False  # The exact line search has no use for autograd.
        self.system = system
        self.x = nn.Parameter(zero_start(system))
        self.optimizer = FuzzyPolakRibiere(
            [self.x],
            network,
            system=(system.A, system.b),
            preconditioner=config.preconditioner,
            assume=config.assume,
            tol=config.tol,
        )
        self.metric = LogResidual()
        self.iterates: list[Tensor] = []
        self.residuals: list[float] = []
        self._record()

    def _record(self) -> None:
        r = torch.from_numpy(self.system.residual(self.x)).reshape(-1, 1)
        b = torch.from_numpy(self.system.b).reshape(-1, 1)
        self.iterates.append(self.x.detach().clone())
        self.residuals.append(10 ** float(self.metric(r, b)))

    def configure_optimizers(self) -> FuzzyPolakRibiere:
        return self.optimizer

    def training_step(self, batch: int) -> None:
        optimizer = self.optimizers()  # Lightning counts only the steps that go through its own wrapper.
        assert not isinstance(optimizer, list)
        optimizer.step()
        self._record()
        self.trainer.should_stop = self.optimizer.reason is not None
