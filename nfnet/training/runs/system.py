"""A run on one system: train the rules, solve, compare, and record it all."""

import copy
from dataclasses import replace
from pathlib import Path

import numpy as np
from lightning.pytorch.loggers import TensorBoardLogger

from nfnet.arguments.options import Options
from nfnet.fuzzy import NeuroFuzzyNetwork
from nfnet.io import write
from nfnet.optim.linear_system import ScaledSystem
from nfnet.solver.reporting.status import Status
from nfnet.training.config.files import save_config
from nfnet.training.config.schema import Config
from nfnet.training.data.given_system import GivenSystem, length
from nfnet.training.evaluation.best_answer import Answer, cost_of, reach_answer
from nfnet.training.evaluation.comparison import compare, counted, curve_of
from nfnet.training.modules.metrics import FLOOR
from nfnet.training.modules.optimizer_steps import solve_given
from nfnet.training.modules.starting_rules import resolved_network, starting_network
from nfnet.training.modules.step_weights import KeepBest, Sample, StepWeights
from nfnet.training.modules.trainer import run_module
from nfnet.training.reporting import board
from nfnet.training.reporting.summary import Report


def run_system(config: Config, system: GivenSystem, logs: Path) -> Report:
    """`logs` holds the run, unless the config names another folder."""
    solver = config.solver
    scaled = ScaledSystem(system.A, system.b, Options(assume=solver.assume))
    form = scaled.form(solver.preconditioner)
    sample = Sample(form, form.descent(scaled.b))
    untrained = starting_network(config.network, [sample.form], config.seed, solver.preconditioner)
    config = _resolved(config, system, sample)
    logger = board.new_logger(Path(config.logs or logs), str(config.name))
    folder = Path(logger.log_dir)
    save_config(config, folder / "config.yaml")

    network = copy.deepcopy(untrained)
    training = _train(network, sample, config, logger)
    network.save(folder / "rules.json")
    before = solve_given(system, solver, "Solving, untrained", network=untrained)
    after = solve_given(system, solver, "Solving, trained", network=network)
    if cost_of(after) > cost_of(before):
        training += "; the whole solve was no better for it, so the untrained rules are kept"
        network = untrained
        network.save(folder / "rules.json")
    answer = reach_answer(system, network, solver, before if network is untrained else after)
    converged = answer.status is Status.CONVERGED
    if answer.x.isfinite().all():
        write(folder / ("solution.csv" if converged else "unconverged.csv"), answer.x)

    curves = {
        "trained network": curve_of(system, after) if network is untrained else answer.curve,
        "untrained network": curve_of(system, before),
    }
    residual = length(system.residual(answer.x)) / system.b_norm
    comparison = compare(
        system, solver, network, curves, residual if _misfits(system, config, answer) else 0.0
    )
    report = Report(system, training, answer, comparison, folder)
    board.log_comparison(logger, comparison)
    board.log_rules(logger, network)
    board.log_text(logger, "summary", report.summary())
    results = {
        "steps": answer.steps,
        "log10 residual": np.log10(max(residual, FLOOR)),
        "converged": converged,
    }
    board.log_hyperparameters(logger, config, results)
    logger.finalize("success")
    return report


def _misfits(system: GivenSystem, config: Config, answer: Answer) -> bool:
    """Whether the answer is a least-squares one, with a residual that neither tol nor rounding explains."""
    rounding = 1e-12 * length(abs(system.A) @ answer.x.abs().numpy())
    allowed = rounding + max(config.solver.tol or 0.0, 1e-12) * system.b_norm
    return answer.status is Status.CONVERGED and length(system.residual(answer.x)) > allowed


def _resolved(config: Config, system: GivenSystem, sample: Sample) -> Config:
    """With the choices that depend on the system, or on this release, written out."""
    work = system.entries + sample.form.triangle[0].values.numel()  # AᴴA can be far fuller than A
    # Any weights finish in as many steps as A's shorter side, so there is something to learn only in fewer.
    steps = config.training.steps or min(20 if work < 1e6 else 5, max(1, min(system.A.shape) - 1))
    epochs = config.training.epochs
    if epochs is None:
        epochs = int(np.clip(1200 / steps / (1 + work / 1e5), 8, 150))
    optimizer = config.training.optimizer or "backpropagation"
    return replace(
        config,
        network=resolved_network(config.network, preconditioner=config.solver.preconditioner),
        training=replace(config.training, optimizer=optimizer, steps=steps, epochs=epochs),
    )


def _train(network: NeuroFuzzyNetwork, sample: Sample, config: Config, logger: TensorBoardLogger) -> str:
    """Train in place, and say how it went."""
    epochs, steps = config.training.epochs, config.training.steps
    if not epochs or not steps:
        return "none"
    best = KeepBest(network)
    module = StepWeights(network, config.solver.preconditioner, steps, config.training)
    run_module(module, [sample], epochs, "Training", logger, [best, board.TrainingLog(logger)])
    done = len(best.losses)
    board.log_parameters(logger, network, done)
    story = f"{done} epoch{'' if done == 1 else 's'} through {counted(steps)}"
    story += f" took the loss from {best.losses[0]:.2f} to {best.best:.2f}"
    return story + ("; it then became NaN, so lower the learning rates" if best.broke_down else "")
