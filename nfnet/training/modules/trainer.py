"""Running a Lightning module quietly, with one progress bar."""

import logging
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins.environments import LightningEnvironment
from torch import Generator, Tensor
from torch.utils.data import DataLoader
from tqdm import tqdm

#: If this is true, each epoch prints a line. That serves a log, in which no progress bar can be shown.
epoch_lines = ContextVar("epoch_lines", default=False)


def progress_bar(description: str, total: int | None = None) -> tqdm:
    """Return a bar that shows only on a terminal, and only once the work has lasted a moment."""
    return tqdm(desc=description, total=total, unit=" steps", leave=False, disable=None, delay=0.3)


class _Progress(Callback):
    def __init__(self, bar: tqdm) -> None:
        self.bar = bar

    def on_train_batch_end(self, *_: Any) -> None:
        self.bar.update()


class _EpochLines(Callback):
    """This prints the mean loss of each epoch that has one."""

    def __init__(self) -> None:
        self.losses: list[float] = []

    def on_before_backward(self, trainer: Trainer, pl_module: LightningModule, loss: Tensor) -> None:
        self.losses.append(loss.item())

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.losses and trainer.is_global_zero:
            loss = sum(self.losses) / len(self.losses)
            earlier = getattr(pl_module, "resumed_after", 0)
            epoch = earlier + trainer.current_epoch + 1
            epochs = earlier + (trainer.max_epochs or 0)
            print(f"epoch {epoch} of {epochs}: loss {loss:.4g}", file=sys.stderr, flush=True)
        self.losses.clear()


@contextmanager
def _quiet() -> Iterator[None]:
    """Hide Lightning's notices about devices, workers and its own products."""
    loggers = [logging.getLogger(f"lightning.{name}") for name in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


def run_module(
    module: LightningModule,
    batches: Any,
    epochs: int,
    description: str,
    logger: Logger | None,
    callbacks: Sequence[Callback] = (),
    placement: dict[str, Any] | None = None,
) -> None:
    """Pass `epochs` times over the sequence `batches` on the CPU, in this process unless placed otherwise."""
    # Naming the environment keeps Lightning from joining a cluster job that the run happens to be in.
    placement = placement or {"devices": 1, "plugins": [LightningEnvironment()]}
    with _quiet(), progress_bar(description, epochs * len(batches)) as bar:
        callbacks = [*callbacks, _Progress(bar)]
        if epoch_lines.get():
            callbacks.append(_EpochLines())
        trainer = Trainer(
            accelerator="cpu",
            max_epochs=epochs,
            logger=logger or False,
            callbacks=callbacks,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
            **placement,
        )
        # Without a generator of its own, the loader would draw from the user's.
        loader = DataLoader(batches, batch_size=None, collate_fn=lambda batch: batch, generator=Generator())
        try:
            trainer.fit(module, loader)
        except SystemExit:
            if trainer.interrupted:  # Lightning turns Ctrl-C into an exit.
                raise KeyboardInterrupt from None
            raise
