"""A run that trains the optimizer's rules."""

from dataclasses import replace
from pathlib import Path

import torch

from nfnet.errors import InputError
from nfnet.fuzzy import NeuroFuzzyNetwork
from nfnet.optim.weights import feature_names, reads_every_step
from nfnet.training.config.files import save_config
from nfnet.training.config.schema import Config, NetworkConfig
from nfnet.training.data.losses import generate
from nfnet.training.modules.optimizer_rules import PRIOR_RULES, OptimizerRules, State, visit
from nfnet.training.modules.starting_rules import freeze, given_rules
from nfnet.training.modules.trainer import run_module
from nfnet.training.reporting import board
from nfnet.training.runs.family import RulesReport

_EPOCHS = 10


def run_optimizer(config: Config, logs: Path) -> RulesReport:
    network, count = _starting_rules(config.network), config.family.count
    epochs = _EPOCHS if config.training.epochs is None else config.training.epochs

    def states(count: int, seed: int) -> list[list[State]]:
        return [found for loss in generate(count, seed) if (found := visit(loss, network))]

    logger = board.new_logger(Path(config.logs or logs), str(config.name))
    folder = Path(logger.log_dir)
    save_config(replace(config, training=replace(config.training, epochs=epochs)), folder / "config.yaml")
    batches = states(count, config.seed)
    held_out = sum(states(config.family.validation_count or max(1, count // 5), config.seed + 2**32), [])
    module = OptimizerRules(network, config.training.learning_rate, epochs * len(batches))
    before = module.excess(held_out).exp().item()
    run_module(module, batches, epochs, "Training", logger)
    with torch.no_grad():
        after = module.excess(held_out).exp().item()
    network.save(folder / "rules.json")
    board.log_rules(logger, network)
    logger.finalize("success")
    summary = (
        f"Training  {epochs} epochs on {len(batches)} generated losses\n"
        f"Condition {before:.2f} times the best weights' before, and {after:.2f} after (on losses held out)"
    )
    return RulesReport(f"{summary}\n\n{network.describe()}", folder)


def _starting_rules(config: NetworkConfig) -> NeuroFuzzyNetwork:
    if config.rules or config.inputs or config.first_order is not None:
        raise InputError(
            "the optimizer's rules start from words or a file; use network.prior or network.start"
        )
    network = (
        given_rules(config) if config.start else NeuroFuzzyNetwork.from_rules(config.prior or PRIOR_RULES)
    )
    feature_names(network)
    if network.slopes is None or not reads_every_step(network):
        raise InputError("training sets the rules' slopes; end a rule in, say, WITH slopes stiffness -2")
    freeze(network, config.frozen)
    return network.double()
