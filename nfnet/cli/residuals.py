"""`--residuals`: a CSV file with a line for each row."""

from collections.abc import Iterable
from pathlib import Path

from nfnet.cli.result import Result, as_columns
from nfnet.io.writing import as_text, byte_order_mark, number_format, replacing


def write_residuals(path: Path, result: Result) -> None:
    """Write each row's place in the table, and its observed and fitted value, residual and trust."""
    loaded = result.loaded
    b = result.system.b
    columns: dict[str, Iterable[str]] = {"row": map(str, result.row_numbers)}
    if loaded.lines is not None:
        columns["line"] = map(str, loaded.lines)
    if loaded.labels is not None:
        columns["label"] = (label if label.isdecimal() else as_text(label) for label in loaded.labels)
    quantities = {
        "observed": b,
        "fitted": result.system.A @ result.x,
        "residual": result.residual,
        "trust": result.trust_or_ones,
    }
    for name, values in quantities.items():
        for j, column in enumerate(as_columns(values).T, 1):
            title = f"{name}{j}" if b.ndim > 1 else name
            columns[title] = map(number_format(column), column.tolist())
    mark = byte_order_mark(loaded.labels or ())
    with replacing(path) as file:
        file.write(f"{mark}{','.join(columns)}\n".encode())
        file.writelines(f"{','.join(cells)}\n".encode() for cells in zip(*columns.values(), strict=True))
