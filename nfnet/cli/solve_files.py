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
from nfnet.cli.fit import fit_of, remarks
from nfnet.cli.flags import with_flags
from nfnet.cli.residuals import write_residuals
from nfnet.cli.result import Result
from nfnet.cli.summary import summary
from nfnet.cli.waiting import wait_for
from nfnet.errors import InputError
from nfnet.io.system import read_system
from nfnet.io.tensors import from_tensor
from nfnet.io.writing import check_destination, write
from nfnet.solution import Solution
from nfnet.solver.krylov.driver import progress
from nfnet.training.data.given_system import GivenSystem

_READING = """
    target columns exclude categorical drop_missing intercept
    variable sheet header skip_rows delimiter decimal encoding max_bytes
"""


def solve_files(options: Namespace) -> bool:
    """Do all that the options ask, and tell whether the solve converged."""
    _check_outputs(options)
    notes: list[str] = []

    def note(message: object, kind: str = "note") -> None:
        notes.append(with_flags(message))
        say(kind, notes[-1])

    reading = {name: getattr(options, name) for name in _READING.split()}
    loaded = wait_for(lambda: read_system(options.matrix, options.rhs, **reading), lambda: "reading")
    for message in loaded.notes:
        note(message)
    dtype = torch.promote_types(loaded.A.dtype, torch.float64)
    system = GivenSystem(from_tensor(loaded.A.to(dtype)), from_tensor(loaded.b.to(dtype)), notes)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        result = Result(loaded, system, _solve(system, options, loaded.lines is not None), options)
        fit = wait_for(lambda: fit_of(result), lambda: "working out the errors")
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        note(message)
    for kind, message in remarks(result, fit):
        note(message, kind)

    written = {}
    if options.out is not None:
        path = options.out if result.converged else _unconverged(options.out)
        if np.isfinite(result.x).all():
            write(path, result.x, names=loaded.names if loaded.named else None)
            written["out"] = str(path)
        else:
            note("x is not finite, so it was not written")
        if not result.converged and os.path.exists(options.out):
            note(f"{options.out} is left as it was, and is not from this solve")
    if options.residuals is not None:
        write_residuals(
            path := options.residuals if result.converged else _unconverged(options.residuals), result
        )
        written["residuals"] = str(path)
    if options.plot is not None:
        from nfnet.cli.curve import residual_figure  # loads Matplotlib

        save_picture(residual_figure(result, fit, Path(options.matrix).name), options.plot)
        written["plot"] = str(options.plot)
    if not result.converged:
        say("error", f"not converged: {result.message}")
    if options.json:
        print(
            json.dumps(
                result.to_dict()
                | {"fit": fit and fit.to_dict(), "out": None, "residuals": None, "plot": None}
                | written,
                allow_nan=False,
            )
        )
    else:
        print(summary(result, fit, list(written.values())))
    return result.converged


def _unconverged(path: Path) -> Path:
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


def _solve(system: GivenSystem, options: Namespace, table: bool) -> Solution:
    if options.rules is not None and options.preconditioner in ("none", "factor"):
        raise InputError(f"--preconditioner {options.preconditioner} has no use for --rules; leave one out")
    network = None if options.rules is None else load_rules(options.rules)
    robust = options.robust if options.trust_rules is None else load_rules(options.trust_rules)
    (m, n), bounds, steps, state = system.A.shape, None, 0, "setting up"
    if options.nonnegative:
        if np.iscomplexobj(system.b):
            raise InputError("--nonnegative needs real numbers, and this system is complex; leave it out")
        bounds = np.where(np.arange(n) < options.intercept, -np.inf, 0.0), None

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
            statistics=table and m > n and bounds is None,
        )

    return wait_for(work, lambda: f"solving: {state}")
