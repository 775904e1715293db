"""`--residuals`: a CSV file with a line for each row."""

from pathlib import Path
from typing import Any

from nfnet.cli.result import Result
from nfnet.io.writing import as_text, number_format, replacing


def write_residuals(path: Path, result: Result) -> None:
    loaded, b = result.loaded, result.system.b
    columns: dict[str, Any] = {"row": map(str, result.row_numbers)}
    if loaded.lines is not None:
        columns["line"] = map(str, loaded.lines)
    if loaded.labels is not None:
        columns["label"] = (label if label.isdecimal() else as_text(label) for label in loaded.labels)
    trust = result.trust_or_ones
    for name, values in {
        "observed": b,
        "fitted": result.system.A @ result.x,
        "residual": result.residual,
        "trust": trust,
    }.items():
        for j, column in enumerate(values.reshape(len(b), -1).T, 1):
            columns[f"{name}{j}" if b.ndim > 1 else name] = map(number_format(column), column.tolist())
    # Without a byte-order mark, Excel reads the labels in a legacy code page.
    mark = "" if all(label.isascii() for label in loaded.labels or ()) else "\ufeff"
    with replacing(path) as file:
        file.write(f"{mark}{','.join(columns)}\n".encode())
        file.writelines(f"{','.join(cells)}\n".encode() for cells in zip(*columns.values(), strict=True))
