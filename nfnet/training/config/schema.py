"""The keys of a config. These dataclasses give their types and defaults, and the docstrings their help."""

import math
from dataclasses import dataclass, field
from typing import Literal

from nfnet.errors import InputError

#: The version rises only when a key changes its meaning. Configs of every earlier version must still open.
VERSION = 1


def _require(key: str, value: float | None, least: float, most: float = math.inf) -> None:
    """Raise unless the value is None, or is finite and within the limits."""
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
        exclude: Columns to leave out.
        categorical: Columns that become one for each of their values.
        drop_missing: Drop the rows that lack a value.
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
    exclude: list[int | str] | None = None
    categorical: list[int | str] | None = None
    drop_missing: bool | None = None
    variable: str | None = None
    sheet: str | None = None
    header: bool | None = None
    skip_rows: int | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    max_bytes: int | None = None


@dataclass
class FamilyConfig:
    """Matrices to learn from, in place of one system.

    Args:
        folder: A folder with one matrix in each file.
        generate: A generated family, or a mix that the shipped rules learn from.
        count: The number of matrices, or of the optimizer's losses, to generate for training.
        side: The side of their grids.
        validation_count: The number of matrices held out. By default a fifth as many, and at least one.
        validation_side: The side of the generated grids that are held out. By default the same.
    """

    folder: str | None = None
    generate: Literal["diffusion", "smoothing", "surface", "general", "meshes"] | None = None
    count: int = 10
    side: int = 48
    validation_count: int | None = None
    validation_side: int | None = None

    def __post_init__(self) -> None:
        _require("family.count", self.count, 1, 100_000)
        _require("family.validation_count", self.validation_count, 1, 100_000)
        _require("family.side", self.side, 8, 4096)
        _require("family.validation_side", self.validation_side, 8, 4096)
        if self.folder is not None and self.generate is not None:
            raise InputError("family.folder and family.generate are both given; keep one")

    @property
    def given(self) -> bool:
        return self.folder is not None or self.generate is not None


@dataclass
class NetworkConfig:
    """The rules that training starts from.

    Args:
        output: What the rules conclude: step weights, the trust in equations, or the optimizer's scale.
        rules: The number of rules to place on the data. By default 8, or 6 for a family, or 0 beside others.
        inputs: The features of each unknown that the rules read. By default all, or five for a family.
        first_order: Give each rule's conclusion a slope in each input. By default only for a family.
        start: A rule file to train on from.
        prior: Rules in words. One that ends in [frozen] is kept as it is.
        frozen: More rules to keep as they are, by number counted from 1.
    """

    output: Literal["weight", "trust", "scale"] = "weight"
    rules: int | None = None
    inputs: list[str] | None = None
    first_order: bool | None = None
    start: str | None = None
    prior: list[str] | str | None = None
    frozen: list[int] | None = None

    def __post_init__(self) -> None:
        fewest = 0 if self.prior or self.start else 1
        _require("network.rules", self.rules, fewest, 1000)


@dataclass
class TrainingConfig:
    """How c, m and σ are trained. Every learning rate falls as training goes on.

    Args:
        optimizer: The paper's fuzzy backpropagation, or Adam. By default Adam only for a family.
        eta_c: The paper's learning rate for the conclusions c.
        eta_m: The paper's learning rate for the centres m.
        eta_sigma: The paper's learning rate for the widths σ.
        learning_rate: Adam's learning rate.
        epochs: The most passes of training. By default 150 or fewer on a system, and 12 on a family.
        steps: The most steps of the solver to unroll. By default at most 20 on a system, and on a family
            30, or 8 for multilevel rules.
        patience: The epochs without a gain on the held-out matrices after which a family's training stops.
        caution: How much extra it costs to make a matrix slower than all weights 1 would.
        processes: The processes on each machine that share a family, under Lightning's DDP.
        timeout: The seconds for which a process waits for the others.
    """

    optimizer: Literal["backpropagation", "adam"] | None = None
    eta_c: float = 0.3
    eta_m: float = 0.1
    eta_sigma: float = 0.1
    learning_rate: float = 0.05
    epochs: int | None = None
    steps: int | None = None
    patience: int = 5
    caution: float = 0.0
    processes: int = 1
    timeout: float = 300.0

    def __post_init__(self) -> None:
        for key in ("eta_c", "eta_m", "eta_sigma", "learning_rate", "epochs", "caution"):
            _require(f"training.{key}", getattr(self, key), 0)
        _require("training.steps", self.steps, 1, 10_000)
        _require("training.patience", self.patience, 1)
        _require("training.processes", self.processes, 1, 1024)
        _require("training.timeout", self.timeout, 1, 1e6)


@dataclass
class TrustSettings:
    """How trust rules are trained. The defaults give the shipped ones.

    Args:
        batches: The number of batches of problems to generate.
        batch_size: The number of problems in each.
        epochs: The passes over the batches.
        learning_rate: Adam's, at the start.
    """

    batches: int | None = None
    batch_size: int | None = None
    epochs: int | None = None
    learning_rate: float | None = None


@dataclass
class SolverConfig:
    """The solve, as in nfnet.solve.

    Args:
        preconditioner: The form in which the step weights enter.
        assume: What is known of A, to skip the tests for it.
        tol: The relative tolerance. By default that of a direct method.
        max_iter: The most steps to take.
    """

    preconditioner: Literal["sweep", "diagonal", "multilevel"] = "sweep"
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
        seed: Decides where the rules start, and what is generated.
        resume: The folder of a family's run, or its checkpoint, to go on from.
    """

    version: int = VERSION
    name: str | None = None
    logs: str | None = None
    seed: int = 0
    resume: str | None = None
    system: SystemConfig = field(default_factory=SystemConfig)
    family: FamilyConfig = field(default_factory=FamilyConfig)
    network: NetworkConfig = field(default_factory=NetworkConfig)
    training: TrainingConfig = field(default_factory=TrainingConfig)
    trust: TrustSettings = field(default_factory=TrustSettings)
    solver: SolverConfig = field(default_factory=SolverConfig)

    def __post_init__(self) -> None:
        _require("version", self.version, 1, VERSION)
        _require("seed", self.seed, 0, 2**32 - 1)
        has_system = self.system != SystemConfig()
        if self.family.given and has_system:
            raise InputError("system and family are both given; keep one")
        if self.network.output != "weight" and (self.family.given or has_system):
            raise InputError(
                f"{self.network.output} rules learn from generated problems only; drop system and family"
            )
        if self.network.output != "trust" and self.trust != TrustSettings():
            raise InputError(
                "the keys under trust are for trust rules; set network.output to trust, or drop them"
            )
        if not self.family.given and (self.resume is not None or self.training.processes > 1):
            raise InputError("resume and training.processes apply only to a family; drop them, or give one")
        if self.name is not None and not _is_folder_name(self.name):
            raise InputError(f"name is {self.name!r}; give a plain name, and choose the place with logs")


def _is_folder_name(name: str) -> bool:
    has_separator = any(character in name for character in "/\\:")
    return name.strip(". ") != "" and name.isprintable() and not has_separator
