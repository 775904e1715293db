"""What a run shows in TensorBoard, which sorts tags and runs by name and opens the first two groups."""

import math
import re
import textwrap
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from torch.utils.tensorboard import SummaryWriter

from nfnet.errors import InputError
from nfnet.fuzzy import NeuroFuzzyNetwork
from nfnet.fuzzy.plot import membership_figure
from nfnet.training.config.schema import Config
from nfnet.training.evaluation.comparison import Comparison
from nfnet.training.modules.metrics import FLOOR
from nfnet.training.reporting.convergence_chart import convergence_figure

#: A curve is thinned to this many points, since TensorBoard would drop points at random from a much longer
#: one.
_POINTS = 500
#: A run on one system logs its parameters about this many times.
_HISTOGRAMS = 30
#: TensorBoard's bins end at 1e20, and a histogram with no value inside them raises.
_LARGEST_BINNED = 1e19


def new_logger(logs: Path, name: str) -> TensorBoardLogger:
    """Claim the next version's folder by making it, so that runs started together get one each."""
    parent = logs / name
    try:
        parent.mkdir(parents=True, exist_ok=True)
        taken = [re.fullmatch("version_([0-9]+)", path.name) for path in parent.iterdir()]
        version = max((int(match[1]) + 1 for match in taken if match), default=0)
        while True:
            try:
                (parent / f"version_{version}").mkdir()
                return TensorBoardLogger(logs.absolute(), name, version, default_hp_metric=False)
            except FileExistsError:
                version += 1
    except OSError as error:
        raise InputError(
            f"{parent}: cannot be written ({error.strerror}); choose a folder with --logs"
        ) from None


class TrainingLog(Callback):
    """This logs histograms of c, m and σ, and the least loss so far, whose rules will be kept."""

    def __init__(self, logger: TensorBoardLogger) -> None:
        self.logger = logger
        self.least = math.inf

    def on_train_epoch_start(self, trainer: Trainer, pl_module: Any) -> None:
        epoch = trainer.current_epoch
        if epoch % max(1, (trainer.max_epochs or 0) // _HISTOGRAMS) == 0:
            log_parameters(self.logger, pl_module.network, epoch)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        self.least = min(self.least, float(pl_module.loss.compute()))
        self.logger.log_metrics({"2 training/loss by epoch": self.least}, trainer.current_epoch)


def log_parameters(logger: TensorBoardLogger, network: NeuroFuzzyNetwork, epoch: int) -> None:
    for name, values in (("c", network.c), ("m", network.m), ("sigma", network.sigma)):
        binned = values.detach().clamp(-_LARGEST_BINNED, _LARGEST_BINNED)
        logger.experiment.add_histogram(f"2 training/values of {name}", binned, epoch)


def log_rules(logger: TensorBoardLogger, network: NeuroFuzzyNetwork) -> None:
    _log_figure(logger, "3 rules/membership functions", membership_figure(network))
    rules = (textwrap.fill(rule, 100, subsequent_indent="   ") for rule in network.describe().splitlines())
    log_text(logger, "rules", "\n\n".join(rules))


def log_text(logger: TensorBoardLogger, tag: str, text: str) -> None:
    """Log text as an indented block, in which TensorBoard reads no Markdown or HTML."""
    logger.experiment.add_text(tag, "\n".join(f"    {line}" for line in text.splitlines()), 0)


def log_comparison(logger: TensorBoardLogger, comparison: Comparison, told_apart: int = 3) -> None:
    """Log each method as a run of its own with the same tag, which is what puts curves on one chart."""
    _log_figure(logger, "1 convergence/all methods", convergence_figure(comparison, told_apart))
    for number, (name, curve) in enumerate(comparison.curves.items(), 1):
        charts = {"log10 residual by step": curve}
        if comparison.least:
            charts["log10 residual, excess only"] = comparison.excess(name)
        steps = np.unique(np.linspace(0, len(curve) - 1, _POINTS).round().astype(int))
        with SummaryWriter(str(Path(logger.log_dir) / f"{number} {name}")) as writer:
            for tag, values in charts.items():
                for step in steps:
                    writer.add_scalar(f"1 convergence/{tag}", np.log10(max(values[step], FLOOR)), step)


def _unused_keys(config: Config) -> set[str]:
    """Return the keys that have no effect on this run."""
    unused = {"eta_c", "eta_m", "eta_sigma"} if config.training.optimizer == "adam" else {"learning_rate"}
    if not config.family.given:
        unused |= {"patience", "caution", "processes"}
    if not config.family.generate:
        unused |= {"count", "side", "validation_side"}
    if config.training.processes == 1:
        unused.add("timeout")
    return unused


def log_hyperparameters(logger: TensorBoardLogger, config: Config, results: dict[str, float]) -> None:
    values: dict[str, Any] = {"name": config.name, "seed": config.seed}
    unused = _unused_keys(config)
    sections = ["network", "training", "solver"]
    if config.family.given:
        sections.insert(0, "family")
    for section in sections:
        for key, value in asdict(getattr(config, section)).items():
            if value is not None and key not in unused:
                values[f"{section}.{key}"] = value if isinstance(value, int | float) else str(value)
    logger.log_hyperparams(values, {f"4 result/{name}": value for name, value in results.items()}, 0)


def _log_figure(logger: TensorBoardLogger, tag: str, figure: Figure) -> None:
    canvas = FigureCanvasAgg(figure)  # `add_figure` would start pyplot, and with it a window system.
    canvas.draw()
    logger.experiment.add_image(tag, np.asarray(canvas.buffer_rgba())[..., :3], 0, dataformats="HWC")
