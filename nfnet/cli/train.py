"""The command `nfnet train`. It loads Lightning only after the config has been checked."""

import argparse
import os
import shlex
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from nfnet.cli import NOT_CONVERGED, say
from nfnet.errors import InputError
from nfnet.training.config.files import load_config, schema
from nfnet.training.config.schema import Config

#: This is the exit code when another process of a distributed run is gone.
LOST_PROCESS = 1


def _options(arguments: list[str]) -> dict[str, str]:
    """Parse each `--key value` or `--key=value`. A value may start with a dash."""
    options = {}
    words = iter(arguments)
    for word in words:
        if not word.startswith("--"):
            raise InputError(f"unexpected {word!r}; give --config FILE, and other keys as --key VALUE")
        key, equals, attached = word[2:].partition("=")
        value = attached if equals else next(words, None)
        if value is None:
            raise InputError(f"--{key} has no value; give it as --{key} VALUE")
        options[key] = value
    return options


def _print_help() -> None:
    parser = schema(
        prog="nfnet train",
        usage="%(prog)s (--config FILE | --resume FOLDER) [--KEY VALUE ...]",
        description="Train rules on a system or a family, and log the run. Options override the config.",
    )
    # jsonargparse also offers whole sections as files, and KEY+ to append. The command has neither.
    for action in parser._actions:
        action.option_strings = [option for option in action.option_strings if not option.endswith("+")]
        if action.metavar == "CONFIG":
            action.help = argparse.SUPPRESS
    parser.add_argument("--config", metavar="FILE", help="A YAML file, or a bare name such as example3.yaml.")
    parser.print_help()


def _shown(path: Path) -> str:
    """Spell a path for pasting into a shell, relative to the current folder if it lies within it."""
    if path.is_relative_to(Path.cwd()):
        path = path.relative_to(Path.cwd())
    return shlex.quote(str(path))


def _saved_config(resumed: Path) -> str:
    folder = resumed.parent if resumed.is_file() else resumed
    path = folder / "config.yaml"
    if not path.is_file():
        raise InputError(f"there is no {path} to resume from; give a run's folder, or add --config FILE")
    return os.path.abspath(path)


@contextmanager
def _epoch_lines_in_logs() -> Iterator[None]:
    """Make training print a line for each epoch if standard error is no terminal."""
    from nfnet.training.modules.trainer import epoch_lines

    token = epoch_lines.set(not sys.stderr.isatty())
    try:
        yield
    finally:
        epoch_lines.reset(token)


def run(arguments: list[str], logs: Path) -> int:
    """Run the command and return its exit code."""
    if "-h" in arguments or "--help" in arguments:
        _print_help()
        return 0
    overrides = _options(arguments)
    if "config" not in overrides and "resume" in overrides:
        overrides["config"] = _saved_config(Path(overrides["resume"]).expanduser())
    if "config" not in overrides:
        raise InputError("no config is given; try --config example3.yaml, or see nfnet train --help")
    config = load_config(overrides.pop("config"), overrides)
    if config.family.given or config.network.output != "weight":
        return _run_rules(config, logs)
    return _run_system(config, logs)


def _run_system(config: Config, logs: Path) -> int:
    """Train on one system, and solve it."""
    from nfnet.training.data.given_system import load_system

    system = load_system(config.system)
    for note in system.notes:
        say("note", note)

    # This loads Lightning, which a bad input need not wait for.
    from nfnet.training.runs.system import run_system

    with _epoch_lines_in_logs():
        report = run_system(config, system, logs)
    _print_report(report.summary(), report.folder)
    return 0 if report.converged else NOT_CONVERGED


def _run_rules(config: Config, logs: Path) -> int:
    """Train rules for a family of systems, for trust or for the optimizer. No solution comes of this."""
    from nfnet.training.modules.ddp import LostProcess
    from nfnet.training.runs.family import run_family
    from nfnet.training.runs.optimizer import run_optimizer
    from nfnet.training.runs.trust import run_trust

    runs = {"weight": run_family, "trust": run_trust, "scale": run_optimizer}
    try:
        with _epoch_lines_in_logs():
            report = runs[config.network.output](config, logs)
    except LostProcess as error:
        say("error", error)
        return LOST_PROCESS
    if report is None:
        return 0
    _print_report(report.summary, report.folder)
    return NOT_CONVERGED if report.broke_down else 0


def _print_report(summary: str, folder: Path) -> None:
    print(summary)
    print(f"\nLogs      {_shown(folder)}")
    print(f"View      tensorboard --logdir {_shown(folder)}")
    print("          then open http://localhost:6006/?smoothing=0")
