import openpyxl
import pytest


@pytest.fixture(params=["short.csv", "long.tsv", "book.xlsx"])
def table(request, tmp_path):
    """Saves a header and rows of cells, as they are spelled, for each of the readers of tables."""
    path = tmp_path / request.param

    def save(header, rows):
        if path.suffix == ".xlsx":
            book = openpyxl.Workbook()
            for row in [header, *rows]:
                book.active.append(row)
            book.save(path)
            return path
        delimiter = "," if path.suffix == ".csv" else "\t"
        lines = [delimiter.join(map(str, row)) + "\n" for row in [header, *rows]]
        body = "".join(lines[1:])
        copies = 1 + 2**16 // len(body) if path.stem == "long" else 1
        path.write_text(lines[0] + body * copies, encoding="utf-8")
        return path

    return save
