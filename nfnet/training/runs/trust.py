"""A run that trains trust rules."""

from dataclasses import asdict, replace
from pathlib import Path

from nfnet.errors import InputError
from nfnet.fuzzy import NeuroFuzzyNetwork
from nfnet.training.config.files import save_config
from nfnet.training.config.schema import Config, NetworkConfig, TrainingConfig, TrustSettings
from nfnet.training.modules.starting_rules import freeze, given_rules
from nfnet.training.modules.trust_rules import TrustConfig, prior_rules, train_trust
from nfnet.training.reporting import board
from nfnet.training.runs.family import RulesReport


def run_trust(config: Config, logs: Path) -> RulesReport:
    if config.training != TrainingConfig():
        raise InputError("the keys under training are for step weights; set those under trust instead")
    given = {key: value for key, value in asdict(config.trust).items() if value is not None}
    settings = TrustConfig(seed=config.seed, **given)
    network = _starting_rules(config.network)
    logger = board.new_logger(Path(config.logs or logs), str(config.name))
    folder = Path(logger.log_dir)
    resolved = TrustSettings(**{key: getattr(settings, key) for key in asdict(config.trust)})
    save_config(replace(config, trust=resolved), folder / "config.yaml")
    story = f"{settings.epochs} × {settings.batches} batches of {settings.batch_size} problems"
    broke_down = False
    try:
        train_trust(settings, network, logger)
    except FloatingPointError as error:  # It comes before the update, so the rules are the last good ones.
        story = f"stopped, since {error}"
        broke_down = True
    network.save(folder / "rules.json")
    board.log_rules(logger, network)
    logger.finalize("success")
    return RulesReport(f"Training  {story}\n\n{network.describe()}", folder, broke_down)


def _starting_rules(config: NetworkConfig) -> NeuroFuzzyNetwork:
    if config.rules or config.inputs or config.first_order:
        raise InputError("trust rules start from words or a file; use network.prior or network.start")
    if config.start:
        network = given_rules(config)
    else:
        network = prior_rules().with_rules(config.prior) if config.prior else prior_rules()
    freeze(network, config.frozen)
    return network
