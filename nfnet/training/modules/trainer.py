"""Running a Lightning module quietly, with one progress bar."""

import logging
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins.environments import LightningEnvironment
from torch import Generator
from torch.utils.data import DataLoader
from tqdm import tqdm


def progress_bar(description: str, total: int | None = None) -> tqdm:
    """Shown only on a terminal, and only once the work has lasted a moment."""
    return tqdm(desc=description, total=total, unit=" steps", leave=False, disable=None, delay=0.3)


class _Progress(Callback):
    def __init__(self, bar: tqdm) -> None:
        self.bar = bar

    def on_train_batch_end(self, *_: Any) -> None:
        self.bar.update()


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
    # Not the environment of a cluster job which the run happens to be in.
    placement = placement or {"devices": 1, "plugins": [LightningEnvironment()]}
    with _quiet(), progress_bar(description, epochs * len(batches)) as bar:
        trainer = Trainer(
            accelerator="cpu",
            max_epochs=epochs,
            logger=logger or False,
            callbacks=[*callbacks, _Progress(bar)],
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
            if trainer.interrupted:  # Lightning turns Ctrl-C into an exit
                raise KeyboardInterrupt from None
            raise
