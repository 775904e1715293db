"""The arguments of `nfnet solve`, which are parsed before torch is loaded."""

import argparse
import json
import math
import re
from collections.abc import Callable
from pathlib import Path

from nfnet.cli import BAD_INPUT, INTERRUPTED, NOT_CONVERGED, Parser, float_or_nan
from nfnet.cli.flags import with_flags
from nfnet.cli.waiting import wait_for
from nfnet.errors import InputError

_NO_MEMORY = "out of memory; free some, use fewer rows, or store A as NPY or as a sparse matrix"
_EXAMPLES = f"""examples:
  nfnet solve A.mtx b.mtx --out x.csv
  nfnet solve prices.csv --target price --intercept --robust

exit codes: 0 converged, {BAD_INPUT} bad input, {NOT_CONVERGED} not converged, {INTERRUPTED} Ctrl-C"""
_SIZE = re.compile(r"(?P<number>\d{1,30}(?:\.\d*)?(?:e\+?\d{1,2})?) ?(?:(?P<prefix>[kmgt])(?P<binary>i?))?b?")
_POWERS = {"k": 1, "m": 2, "g": 3, "t": 4}


class _Joined(argparse.Action):
    """An action that joins the lists of a repeated option."""

    def __call__(self, parser: object, namespace: object, values: object, flag: str | None = None) -> None:
        before = getattr(namespace, self.dest)
        setattr(namespace, self.dest, values if before is None else f"{before},{values}")


def _nonnegative(word: str) -> float:
    value = float_or_nan(word)
    if not 0 <= value < math.inf:
        raise argparse.ArgumentTypeError(f"{word!r} is not a number of at least 0")
    return value


def _count(word: str) -> int:
    value = float_or_nan(word)
    if value < 0 or not value.is_integer():
        raise argparse.ArgumentTypeError(f"{word!r} is not a whole number of at least 0")
    return int(value)


def _bytes(word: str) -> int:
    match = _SIZE.fullmatch(word.lower().replace("_", ""))
    if match is None:
        raise argparse.ArgumentTypeError(f"{word!r} is not a size such as 5000000, 500MB or 2GiB")
    base = 1024 if match["binary"] else 1000
    power = _POWERS.get(match["prefix"], 0)
    return int(float(match["number"]) * base**power)


def _truth(word: str) -> bool:
    if word.lower() not in ("true", "false"):
        raise argparse.ArgumentTypeError(f"{word!r} is neither true nor false")
    return word.lower() == "true"


def _parser() -> Parser:
    parser = Parser(
        prog="nfnet solve",
        usage="%(prog)s MATRIX [RHS] [options]",
        description="Solve A x = b. If no x fits, x is the least-squares one; if many do, the shortest.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("matrix", metavar="MATRIX", help="A: CSV, text, xlsx, Matrix Market, NPY, NPZ, MAT or PT")
    add("rhs", metavar="RHS", nargs="?", help="b (default: the b stored with A, or the last column)")
    _add_table_options(parser)
    _add_result_options(parser)
    _add_solver_options(parser)
    _add_reading_options(parser)
    return parser


def _add_table_options(parser: Parser) -> None:
    add = parser.add_argument_group("fitting a table").add_argument
    add("--target", metavar="COLUMN", help="the column that is b, by name or by number from 1")
    add("--columns", metavar="A,B,...", help="the columns of A (default: all the others)")
    add("--exclude", action=_Joined, metavar="A,B,...", help="columns to leave out")
    add(
        "--categorical",
        action=_Joined,
        metavar="A,B,...",
        help="columns that get a coefficient for each of their values",
    )
    add("--drop-missing", action="store_true", help="drop the rows that lack a value")
    add("--nonnegative", action="store_true", help="keep x at 0 or above, but for the intercept")
    add("--intercept", action="store_true", help="add a column of ones")
    add("--robust", action="store_true", help="discount outliers, and list the least trusted rows")


def _add_result_options(parser: Parser) -> None:
    add = parser.add_argument_group("results").add_argument
    add("--out", metavar="FILE", type=Path, help="write x in full precision: .csv, .npy or .mtx")
    add("--residuals", metavar="FILE", type=Path, help="write each row's fit, residual and trust: .csv")
    add("--plot", metavar="FILE", type=Path, help="draw the convergence and a table's fit: .png, .svg, .pdf")
    add("--json", action="store_true", help="print one JSON object in place of the summary")


def _add_solver_options(parser: Parser) -> None:
    add = parser.add_argument_group("solver").add_argument
    add("--damp", metavar="X", type=_nonnegative, default=0.0, help="minimize |b - A x|^2 + X^2 |x|^2")
    add("--tol", metavar="X", type=_nonnegative, help="relative tolerance (default: down to rounding)")
    add("--max-iter", metavar="N", type=_count, help="the most steps (default: while there is progress)")
    add(
        "--preconditioner",
        metavar="NAME",
        choices=("auto", "none", "diagonal", "sweep", "multilevel", "factor"),
        default="auto",
        help="%(choices)s (default: auto)",
    )
    add("--assume", metavar="FACT", choices=("full_rank", "positive_definite"), help="of A: %(choices)s")
    add("--rules", metavar="FILE", help="step rules, such as nfnet train writes")
    add("--trust-rules", metavar="FILE", help="trust rules of your own; implies --robust")


def _add_reading_options(parser: Parser) -> None:
    add = parser.add_argument_group("reading (each is detected if left out)").add_argument
    add("--variable", metavar="NAME", help="the array in an NPZ, MAT or PT file")
    add("--sheet", metavar="NAME", help="the sheet in a workbook")
    add("--header", metavar="true|false", type=_truth, help="whether the table has a row of names")
    add("--skip-rows", metavar="N", type=_count, help="the lines above the header or the data")
    add("--delimiter", metavar="C", help="one character, tab or space")
    add("--decimal", metavar="C", help="the decimal mark: . or ,")
    add("--encoding", metavar="NAME", help="such as cp1251")
    add(
        "--max-bytes",
        metavar="SIZE",
        type=_bytes,
        help="the limit on a file's contents, like 2GB (default: 1GiB)",
    )


def _load_solver() -> Callable[[argparse.Namespace], bool]:
    from nfnet.cli.solve_files import solve_files  # This loads torch.

    return solve_files


def run(arguments: list[str], logs: Path) -> int:
    """Run the command and return its exit code."""

    def report_failure(status: str, message: str) -> None:
        if "--json" in arguments:
            print(json.dumps({"converged": False, "status": status, "message": message}))

    try:
        options = _parser().parse_intermixed_args(arguments)
        solve_files = wait_for(_load_solver)
        converged = solve_files(options)
        return 0 if converged else NOT_CONVERGED
    except (InputError, MemoryError) as error:
        message = with_flags(error) if isinstance(error, InputError) else _NO_MEMORY
        report_failure("bad_input", message)
        raise InputError(message) from None
    except KeyboardInterrupt:
        report_failure("interrupted", "stopped by Ctrl-C")
        raise
