"""Checkpoints hold only tensors and plain data, so that reading one runs no code."""

import os
import uuid
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch

from nfnet.errors import InputError

FORMAT = "nfnet checkpoint"
#: A checkpoint of a later version than this is refused, with the advice to upgrade.
VERSION = 1


def write_checkpoint(path: Path, run: str, state: dict[str, Any]) -> None:
    """Write beside the target and then rename, so that a kill at any moment leaves a whole file."""
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("xb") as file:
            torch.save({"format": FORMAT, "version": VERSION, "run": run, "state": state}, file)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror}); choose a writable folder") from None
    finally:
        with suppress(OSError):
            draft.unlink()


def read_checkpoint(path: Path, run: str) -> Any:
    """Return the saved state, if the run with this fingerprint wrote it."""
    try:
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            data = torch.load(file, map_location="cpu", weights_only=True)
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}); give a checkpoint's path") from None
    except Exception:  # A damaged archive or pickle can raise nearly anything.
        data = None
    if not isinstance(data, dict) or data.get("format") != FORMAT or not isinstance(data.get("version"), int):
        raise damaged(path)
    if data["version"] > VERSION:
        raise InputError(
            f"{path}: has version {data['version']}, and this nfnet reads up to {VERSION}; upgrade nfnet"
        )
    if data.get("run") != run:
        raise InputError(
            f"{path}: belongs to a run with other matrices, rules or settings; restore those, or start afresh"
        )
    return data.get("state")


def damaged(path: Path) -> InputError:
    return InputError(f"{path}: is damaged or not an nfnet checkpoint; start afresh without it")
