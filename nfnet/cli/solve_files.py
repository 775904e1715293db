"""The work of `nfnet solve`: read, solve, write and report."""

import json
import os
import warnings
from argparse import Namespace
from pathlib import Path

import numpy as np
import torch

from nfnet.api import solve
from nfnet.cli import say
from nfnet.cli.files import check_output, check_picture, load_rules, save_picture
from nfnet.cli.fit import Fit, fit_of, remarks
from nfnet.cli.flags import with_flags
from nfnet.cli.residuals import write_residuals
from nfnet.cli.result import Result
from nfnet.cli.summary import summary
from nfnet.cli.waiting import wait_for
from nfnet.errors import InputError
from nfnet.io.system import LoadedSystem, read_system
from nfnet.io.tensors import from_tensor
from nfnet.io.writing import check_destination, write
from nfnet.solution import Solution
from nfnet.solver.krylov.driver import progress
from nfnet.training.data.given_system import GivenSystem


def solve_files(options: Namespace) -> bool:
    """Do all that the options ask, and tell whether the solve converged."""
    _check_outputs(options)
    loaded = wait_for(lambda: _read(options), lambda: "reading")
    notes: list[str] = []
    for message in loaded.notes:
        _tell(notes, message)
    dtype = torch.promote_types(loaded.A.dtype, torch.float64)
    system = GivenSystem(A=from_tensor(loaded.A.to(dtype)), b=from_tensor(loaded.b.to(dtype)), notes=notes)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        solution = _solve(system, options, is_table=loaded.lines is not None)
        result = Result(loaded=loaded, system=system, solution=solution, options=options)
        fit = wait_for(lambda: fit_of(result), lambda: "working out the errors")
    distinct_warnings = dict.fromkeys(str(warning.message) for warning in caught)
    for message in distinct_warnings:
        _tell(notes, message)
    for remark in remarks(result, fit):
        _tell(notes, remark.message, remark.kind)

    written = {
        "out": _write_solution(result, notes),
        "residuals": _write_residuals(result),
        "plot": _write_plot(result, fit),
    }
    if not result.converged:
        say("error", f"not converged: {result.message}")
    if options.json:
        report = result.to_dict()
        report["fit"] = None if fit is None else fit.to_dict()
        print(json.dumps(report | written, allow_nan=False))
    else:
        print(summary(result, fit, [path for path in written.values() if path is not None]))
    return result.converged


def _tell(notes: list[str], message: str, kind: str = "note") -> None:
    """Print a message now, and keep it among the notes for `--json`."""
    text = with_flags(message)
    notes.append(text)
    say(kind, text)


def _read(options: Namespace) -> LoadedSystem:
    return read_system(
        options.matrix,
        options.rhs,
        target=options.target,
        columns=options.columns,
        exclude=options.exclude,
        categorical=options.categorical,
        drop_missing=options.drop_missing,
        intercept=options.intercept,
        variable=options.variable,
        sheet=options.sheet,
        header=options.header,
        skip_rows=options.skip_rows,
        delimiter=options.delimiter,
        decimal=options.decimal,
        encoding=options.encoding,
        max_bytes=options.max_bytes,
    )


def _write_solution(result: Result, notes: list[str]) -> str | None:
    """Write x if `--out` asks for it, and return the path that was written."""
    wanted = result.options.out
    if wanted is None:
        return None
    path = wanted if result.converged else _unconverged(wanted)
    is_finite = np.isfinite(result.x).all()
    if is_finite:
        write(path, result.x, names=result.loaded.names if result.loaded.named else None)
    else:
        _tell(notes, "x is not finite, so it was not written")
    if not result.converged and os.path.exists(wanted):
        _tell(notes, f"{wanted} is left as it was, and is not from this solve")
    return str(path) if is_finite else None


def _write_residuals(result: Result) -> str | None:
    wanted = result.options.residuals
    if wanted is None:
        return None
    path = wanted if result.converged else _unconverged(wanted)
    write_residuals(path, result)
    return str(path)


def _write_plot(result: Result, fit: Fit | None) -> str | None:
    path = result.options.plot
    if path is None:
        return None

    from nfnet.cli.curve import residual_figure  # This loads Matplotlib.

    save_picture(residual_figure(result, fit, Path(result.options.matrix).name), path)
    return str(path)


def _unconverged(path: Path) -> Path:
    """Name the file for the result of a failed solve, which must not pass for a good one."""
    return path.with_suffix(f".unconverged{path.suffix}")


def _check_outputs(options: Namespace) -> None:
    inputs = [options.matrix, options.rhs, options.rules, options.trust_rules]
    if options.out is not None:
        check_destination(options.out)
        check_output(options.out, inputs)
        check_output(_unconverged(options.out), inputs)
    if options.residuals is not None:
        if options.residuals.suffix.lower() != ".csv":
            raise InputError(f"{options.residuals}: --residuals writes CSV; end the name in .csv")
        if options.out is not None and os.path.realpath(options.out) == os.path.realpath(options.residuals):
            raise InputError(f"{options.out}: is given for two results; choose another name for one")
        check_output(options.residuals, inputs)
        check_output(_unconverged(options.residuals), inputs)
    if options.plot is not None:
        check_picture(options.plot, inputs)


def _nonnegative_bounds(system: GivenSystem, intercept: bool) -> tuple[np.ndarray, None]:
    if np.iscomplexobj(system.b):
        raise InputError("--nonnegative needs real numbers, and this system is complex; leave it out")
    lower = np.zeros(system.A.shape[1])
    if intercept:
        lower[0] = -np.inf
    return lower, None


def _solve(system: GivenSystem, options: Namespace, is_table: bool) -> Solution:
    if options.rules is not None and options.preconditioner in ("none", "factor"):
        raise InputError(f"--preconditioner {options.preconditioner} has no use for --rules; leave one out")
    network = None if options.rules is None else load_rules(options.rules)
    robust = options.robust if options.trust_rules is None else load_rules(options.trust_rules)
    bounds = _nonnegative_bounds(system, options.intercept) if options.nonnegative else None
    m, n = system.A.shape
    steps = 0
    state = "setting up"

    def report(taken: int, error: float) -> None:
        nonlocal steps, state
        steps += taken
        state = f"step {steps:,}, error {error:.1e}"

    @torch.no_grad()
    def work() -> Solution:
        progress.set(report)
        return solve(
            system.A,
            system.b,
            options.damp,
            tol=options.tol,
            max_iter=options.max_iter,
            preconditioner=options.preconditioner,
            network=network,
            robust=robust,
            assume=options.assume,
            on_failure="ignore",
            bounds=bounds,
            statistics=is_table and m > n and bounds is None,
        )

    return wait_for(work, lambda: f"solving: {state}")
