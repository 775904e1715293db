"""The `nfnet` command. Nothing here loads torch before it is needed."""

import argparse
import math
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import NoReturn

from nfnet import __version__
from nfnet.cli.waiting import leave_if_busy
from nfnet.errors import InputError

# These are the exit codes. The last two are those that a shell gives for SIGINT and SIGPIPE.
BAD_INPUT = 2
NOT_CONVERGED = 3
INTERRUPTED = 130
PIPE_CLOSED = 141
#: Each command is a module of this package with a `run(arguments, logs)` that returns the exit code.
COMMANDS = {
    "solve": "solve a system, or fit a table, from your files",
    "train": "train the network on a system, solve it, and log the run for TensorBoard",
    "rules": "print fuzzy rules in words, plot them, or see which of them fire",
}


class Parser(argparse.ArgumentParser):
    """A parser that reports a wrong argument as any other bad input."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see {self.prog} --help")


def float_or_nan(word: str) -> float:
    """Parse a number. Any other word gives NaN, which then fails the caller's check of the range."""
    try:
        return float(word)
    except ValueError:
        return math.nan


def printable(text: object) -> str:
    """Escape the characters that could move a terminal's cursor or change its state."""
    return "".join(
        character if character.isprintable() else ascii(character)[1:-1] for character in str(text)
    )


def say(kind: str, message: object) -> None:
    """Print one line on standard error."""
    print(f"nfnet: {kind}: {printable(' '.join(str(message).splitlines()))}", file=sys.stderr)


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    say("warning", message)


def _parser() -> Parser:
    parser = Parser(
        prog="nfnet",
        description="A neuro-fuzzy solver for linear systems.",
        epilog=f"Exit codes: 0 done, {BAD_INPUT} bad input, {NOT_CONVERGED} not converged, "
        f"{INTERRUPTED} interrupted.",
    )
    parser.add_argument("--version", action="version", version=f"nfnet {__version__}")
    commands = parser.add_subparsers(title="commands", dest="command", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        commands.add_parser(name, help=summary)
    return parser


def main(argv: Sequence[str] | None = None, logs: Path = Path("logs")) -> int:
    """Run a command and return its exit code. `logs` is where runs go by default."""
    arguments = list(sys.argv[1:] if argv is None else argv)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")  # A legacy code page has no σ.
    try:
        command = _parser().parse_args(arguments[:1]).command
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            code = import_module(f"nfnet.cli.{command}").run(arguments[1:], logs)
        sys.stdout.flush()
        return code
    except InputError as error:
        say("error", error)
        return BAD_INPUT
    except KeyboardInterrupt:
        say("error", "interrupted")
        leave_if_busy(INTERRUPTED)
        return INTERRUPTED
    except BrokenPipeError:
        # The reader has left, as `head` does. Python's last flush on its way out must not fail again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return PIPE_CLOSED
