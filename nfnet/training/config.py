"""The keys of a config. These dataclasses are its only schema, and their docstrings its help."""

import math
from dataclasses import dataclass, field
from typing import Literal

from nfnet.errors import InputError

#: Raised only when a key changes its meaning. Configs of every earlier version must still open.
VERSION = 1


def _require(key: str, value: float | None, least: float, most: float = math.inf) -> None:
    if value is not None and not (least <= value <= most and value < math.inf):
        wanted = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise InputError(f"{key} is {value!r}; give a number {wanted}")


@dataclass
class SystemConfig:
    """The system A x = b.

    Args:
        matrix: A, as a list of rows or a file.
        rhs: b, as a list or a file. Without it, b is taken from the matrix's file.
        target: The column of the matrix's file that is b, by name or number.
        columns: The columns of the matrix's file that make up A.
        intercept: Put a column of ones before them.
        variable: The array to take from an NPZ, MAT or PyTorch file.
        sheet: The workbook's sheet.
        header: Whether the table has a row of names.
        skip_rows: The number of lines above the table.
        delimiter: One character, tab or space.
        decimal: The decimal mark, a point or a comma.
        encoding: The encoding of text that has no byte-order mark.
        max_bytes: The most that a file or its contents may take.
    """

    matrix: list | str | None = None
    rhs: list | str | None = None
    target: int | str | None = None
    columns: list[int | str] | None = None
    intercept: bool = False
    variable: str | None = None
    sheet: str | None = None
    header: bool | None = None
    skip_rows: int | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    max_bytes: int | None = None


@dataclass
class NetworkConfig:
    """The network that gives the step weights.

    Args:
        rules: The number of fuzzy rules.
        inputs: The features of each unknown that the rules read. By default all.
        first_order: Give each rule's conclusion a slope in each input.
    """

    rules: int = 8
    inputs: list[str] | None = None
    first_order: bool = False

    def __post_init__(self) -> None:
        _require("network.rules", self.rules, 1, 1000)


@dataclass
class TrainingConfig:
    """How c, m and σ are trained. Every learning rate falls as training goes on.

    Args:
        optimizer: The paper's fuzzy backpropagation, or Adam.
        eta_c: The paper's learning rate for the conclusions c.
        eta_m: The paper's learning rate for the centres m.
        eta_sigma: The paper's learning rate for the widths σ.
        learning_rate: Adam's learning rate.
        epochs: The most passes of training. By default 150, or fewer on a large system.
        steps: The solver's steps to unroll. By default one fewer than A's shorter side, and 20 at most.
    """

    optimizer: Literal["backpropagation", "adam"] = "backpropagation"
    eta_c: float = 0.3
    eta_m: float = 0.1
    eta_sigma: float = 0.1
    learning_rate: float = 0.05
    epochs: int | None = None
    steps: int | None = None

    def __post_init__(self) -> None:
        for key in ("eta_c", "eta_m", "eta_sigma", "learning_rate", "epochs"):
            _require(f"training.{key}", getattr(self, key), 0)
        _require("training.steps", self.steps, 1, 10_000)


@dataclass
class SolverConfig:
    """The solve, as in nfnet.solve.

    Args:
        preconditioner: The form in which the step weights enter.
        assume: What is known of A, to skip the tests for it.
        tol: The relative tolerance. By default that of a direct method.
        max_iter: The most steps to take.
    """

    preconditioner: Literal["sweep", "diagonal"] = "sweep"
    assume: Literal["full_rank", "positive_definite"] | None = None
    tol: float | None = None
    max_iter: int | None = None

    def __post_init__(self) -> None:
        _require("solver.tol", self.tol, 0)
        _require("solver.max_iter", self.max_iter, 0)


@dataclass
class Config:
    """The run.

    Args:
        version: The version of the config's format.
        name: The name of the run's folder. By default that of the config.
        logs: The folder that holds all runs.
        seed: Decides where the rules start.
    """

    version: int = VERSION
    name: str | None = None
    logs: str | None = None
    seed: int = 0
    system: SystemConfig = field(default_factory=SystemConfig)
    network: NetworkConfig = field(default_factory=NetworkConfig)
    training: TrainingConfig = field(default_factory=TrainingConfig)
    solver: SolverConfig = field(default_factory=SolverConfig)

    def __post_init__(self) -> None:
        _require("version", self.version, 1, VERSION)
        _require("seed", self.seed, 0, 2**32 - 1)
        name = self.name
        if name is not None and (not name.strip(". ") or not name.isprintable() or set(name) & set("/\\:")):
            raise InputError(f"name is {name!r}; give a plain name, and choose the place with logs")
