"""Tables as people save them give the clean file's numbers, or a message that says where to look."""

import csv
import gzip
import warnings

import numpy as np
import openpyxl
import pytest
import torch

from nfnet import InputError
from nfnet.io import read
from nfnet.io.system import read_system
from nfnet.io.text import parse_number, read_text

CLEAN = "x,größe,y\n1.5,-2.25,1000\n2,0.125,3\n-3.5,4,5.75\n"
BODY = CLEAN.partition("\n")[2]
VALUES = [[1.5, -2.25, 1000], [2, 0.125, 3], [-3.5, 4, 5.75]]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def labelled(header, labels, delimiter=","):
    rows = [f"{label},{row}" for label, row in zip(labels, BODY.split(), strict=True)]
    return "\n".join([header, *rows]).replace(",", delimiter)


SAME = {
    "clean": CLEAN,
    "no header": BODY,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "gzip": gzip.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons": CLEAN.replace(",", ";"),
    "spaces": CLEAN.replace(",", "   ").replace("\n", " \n  "),
    "spaces and tabs": BODY.replace(",", " ").replace(" 3", "\t3"),
    "comma and space": CLEAN.replace(",", ", "),
    "quoted": '"' + CLEAN.strip().replace(",", '","').replace("\n", '"\n"') + '"',
    "blank rows": CLEAN.replace("\n", "\n\n,,\n  \n"),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "excel hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "savetxt header": "# " + CLEAN.replace(",", " "),
    "fortran": CLEAN.replace("1000", "1.0D+03"),
    "unicode minus": CLEAN.replace("-", "\u2212"),
}
NOTED = {
    "code page": (CLEAN.encode("cp1252"), "Windows-1252"),
    "decimal commas": (GERMAN, "decimal marks"),
    "decimal commas, no header": (GERMAN.partition("\n")[2], "decimal marks"),
    "decimal commas and spaces": (GERMAN.replace(";", " "), "decimal marks"),
    "title": ("Trial 7 of 2024\n\n" + CLEAN, "skipped line 1"),
    "title with commas": ("Loads, north side, dry\n" + CLEAN, "skipped line 1"),
    "title, no header": ("Loads\n" + BODY, "skipped line 1"),
    "empty comment": ("#,,\n" + BODY, "skipped the comment"),
    "title over spaces": ("Loads on beam 7, in kN\n" + CLEAN.replace(",", " "), "skipped line 1"),
    "export details": ("Rows,3\nDate,2024-05-01\n" + CLEAN, "skipped lines 1, 2"),
    "units": (CLEAN.replace("y\n", "y\n[m],[kg],[s]\n"), "skipped line 2"),
    "units with a dash": (CLEAN.replace("y\n", "y\nm,-,s\n"), "skipped line 2"),
    "rownames last": ("x,z,y,rownames\n" + BODY.replace("\n", ",7\n"), "column 4.*row labels"),
    "comment": (CLEAN + "# checked\n", "line 5: skipped the comment"),
    "rownames": (labelled("rownames,x,z,y", "479"), "row labels"),
    "text labels": (labelled("site,x,z,y", ["Room 1", "Room 2", "Room 3"]), "row labels"),
    "dates": (labelled("day,x,z,y", ["2024-01-01", "2024-01-02", "2024-01-03"]), "row labels"),
    "dotted dates": (labelled("day,x,z,y", ["05.01.2024", "6.1.2024", "07.01.24"]), "row labels"),
    "pandas": (labelled(",0,1,2", "012"), "row labels"),
    "R": (labelled('"x","z","y"', ['"1"', '"2"', '"3"'], " "), "row labels"),
}
REFUSED = {
    "empty cell": (CLEAN.replace("0.125", ""), r"line 3, column 2 \('größe'\): the cell is empty"),
    "short row": (CLEAN.replace(",3\n", "\n"), "line 3, column 3.*empty"),
    "long row": (CLEAN.replace(",3\n", ",3,4\n"), "line 3, column 4: has 4 cells"),
    "short row between spaces": ("1 2 3\n4 5\n6 7 8\n", "line 2.*has 2 cells"),
    "nan": (CLEAN.replace("0.125", "NaN"), "line 3, column 2.*not finite"),
    "overflow": (CLEAN.replace("0.125", "1e999"), "line 3, column 2.*not finite"),
    "underscore": (CLEAN.replace("0.125", "1_0"), "line 3, column 2"),
    "bad first row": (BODY.replace("1.5", "oops"), "line 1, column 1.*--header"),
    "missing first row": ("x,y\nNA,NA\n1,2\n", "line 2, column 1"),
    "error cell": (CLEAN.replace("\n2,", "\n#DIV/0!,"), "line 3, column 1"),
    "text column": ("x,kind,y\n1,a,2\n3,b,4\n", r"line 2, column 2 \('kind'\).*columns= \(--columns\)"),
    "category first": ("sex,y\nf,1\nm,2\nf,3\n", "line 2, column 1.*holds text"),
    "two currencies": ("price,y\n$1,1\n€2,2\n", "line 2, column 1.*write them all alike"),
    "thousands or decimals": ("x;y\n1,234;2\n", r"line 2, column 1.*decimal=',' \(--decimal ,\)"),
    "points between semicolons": ("x;y\n1.234;2\n", "line 2, column 1.*--decimal"),
    "both marks": ("x;y\n1,5;2.5\n", "line 2, column 1.*--decimal"),
    "one column or two": ("load\n1,5\n2,25\n", "line 2, column 1.*one number or two"),
    "unquoted decimal commas": ("x,y\n1,5,2,5\n3,5,4,5\n", "line 1: has 2 names for 4 columns"),
    "open quote": ('x,y\n1,2\n"3,4\n5,6\n', "line 3: a cell never ends"),
    "total row": ("site,y\na,1\nb,2\nTotal,3\n", "line 4, column 1: 'Total' sums up"),
    "bad first value": ("load\nabout 1.5\n2\n3\n4\n", "line 2, column 1"),
    "empty": ("", "no data"),
    "header only": ("x,y\n", "no numbers"),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", SAME)
def test_an_untidy_form_gives_the_clean_numbers_quietly(save, form):
    matrix = read(save(SAME[form]))
    assert matrix.dtype == torch.float64
    assert matrix.tolist() == VALUES


@pytest.mark.parametrize("form", NOTED)
def test_what_is_left_out_or_guessed_is_reported(save, form):
    content, note = NOTED[form]
    with pytest.warns(UserWarning, match=note):
        assert read(save(content)).tolist() == VALUES


@pytest.mark.parametrize("form", REFUSED)
def test_a_faulty_table_is_refused_with_its_place(save, form):
    content, message = REFUSED[form]
    with pytest.raises(InputError, match=r"table\.csv.*" + message):
        read(save(content))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("1,234;2\n", {"decimal": ","}, [[1.234, 2]]),
        ("1,234;2\n", {"decimal": "."}, [[1234, 2]]),
        ("1.234,5;2\u00a0000\n", {"decimal": ","}, [[1234.5, 2000]]),
        ("load\n1,5\n2,25\n", {"decimal": ","}, [1.5, 2.25]),
        ("1,05\n2,25\n", {"delimiter": ","}, [[1, 5], [2, 25]]),
        ("2020,2021\n1,2\n", {"header": True}, [[1, 2]]),
        ("2 2\n1 2\n3 4\n", {"skip_rows": 1}, [[1, 2], [3, 4]]),
        ("1:2\n3:4\n", {"delimiter": ":"}, [[1, 2], [3, 4]]),
        ("a,kind,b\n1,u,2\n", {"columns": ["B", 1]}, [[2, 1]]),
        ("вес,рост\n1,2\n".encode("cp1251"), {"encoding": "cp1251", "columns": "рост"}, [2]),
    ],
)
def test_an_option_settles_the_doubt(save, content, options, expected):
    assert read(save(content), **options).tolist() == expected


@pytest.mark.parametrize(
    "options",
    [{"decimal": ";"}, {"delimiter": "ab"}, {"encoding": "klingon"}, {"columns": [0]}, {"sheet": "a"}],
    ids=str,
)
def test_a_bad_option_is_named(save, options):
    with pytest.raises(InputError, match="--" + next(iter(options))):
        read(save(CLEAN), **options)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_text_is_the_same_however_it_was_saved(save, encoding, ending):
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert read_text(save(CLEAN.replace("\n", ending).encode(encoding))) == CLEAN
    assert len(caught) == (encoding == "cp1252")


def test_a_gap_in_a_single_column_is_reported(save):
    with pytest.warns(UserWarning, match="line 2: skipped a line with no value"):
        assert read(save("load\n\n2\n3\n")).tolist() == [2, 3]


def test_numbers_may_have_fortran_exponents_and_unicode_minus():
    assert parse_number("\u22121.5d\u221202") == -0.015
    with pytest.raises(InputError, match="'1,5' is not a number"):
        parse_number("1,5")


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_a_workbook_table_may_stand_anywhere_on_its_sheet(tmp_path):
    rows = [["Loads"], [], [None, "x", "z", "y"], *([None, *row] for row in VALUES)]
    system = read_system(workbook(tmp_path / "book.xlsx", about=[["No data here"]], data=rows))
    assert (system.A.tolist(), system.b.tolist()) == ([row[:2] for row in VALUES], [1000, 3, 5.75])
    assert (system.names, system.lines) == (["x", "z"], [4, 5, 6])


def test_a_workbook_with_two_tables_needs_a_sheet(tmp_path):
    path = workbook(tmp_path / "book.xlsx", first=VALUES, second=[[1.234, "2,5"]])
    with pytest.raises(InputError, match="'first', 'second'.*--sheet"):
        read(path)
    assert read(path, sheet="second", decimal=",").tolist() == [[1.234, 2.5]]


def test_a_formula_that_was_never_computed_is_not_dropped(tmp_path):
    with pytest.raises(InputError, match="line 1, column 3: the formula has no stored result"):
        read(workbook(tmp_path / "book.xlsx", data=[[1, 2, "=A1+B1"]]))


def test_a_fit_takes_its_target_columns_and_intercept(save):
    path = save(labelled("site,x,z,y", "abc"))
    system = read_system(path, target="x", columns="y", intercept=True)
    assert system.A.tolist() == [[1, 1000], [1, 3], [1, 5.75]]
    assert system.b.tolist() == [1.5, 2, -3.5]
    assert (system.names, system.labels, system.lines) == (["intercept", "y"], list("abc"), [2, 3, 4])


@pytest.mark.parametrize(
    "rhs",
    [
        "7\n0\n9\n",
        "7,0,9\n",
        "load in kN\n7\n0\n9\n",
        "%%MatrixMarket matrix coordinate real general\n1 3 2\n1 1 7\n1 3 9\n",
    ],
)
def test_a_right_hand_side_may_be_a_row_or_a_column(save, rhs):
    system = read_system(save(CLEAN), save(rhs, "b.txt"))
    assert (system.A.tolist(), system.b.tolist()) == (VALUES, [7, 0, 9])


@pytest.mark.parametrize(
    ("rhs", "message"),
    [
        ("1\n2\n", "2 x 1 but the matrix has 3 rows"),
        ("1,5\n2,5\n3,5\n", "--decimal"),
        ("b,1\na,2\nc,3\n", "order"),
    ],
)
def test_a_right_hand_side_that_does_not_fit_is_refused(save, rhs, message):
    with pytest.raises(InputError, match=r"b\.csv.*" + message):
        read_system(save(labelled("site,x,z,y", "abc")), save(rhs, "b.csv"))


def test_every_public_table_matches_the_csv_module(data):
    paths = [*data.glob("tables/*.csv"), *data.glob("outliers/*.csv")]
    assert paths
    for path in paths:
        rows = list(csv.reader(path.read_text().splitlines()))
        names = rows.pop(0) if rows[0][0][0].isalpha() else []
        keep = [j for j in range(len(rows[0])) if not names or names[j] not in ("rownames", "name")]
        options = {}
        if "name" in names:
            with pytest.raises(InputError, match="line 2, column 10.*holds text"):
                read_system(path)
            options = {"columns": [names[j] for j in keep[:-1]], "target": names[keep[-1]]}
        system = read_system(path, **options)
        expected = [[float(row[j]) for j in keep] for row in rows]
        assert np.column_stack([system.A.numpy(), system.b.numpy()]).tolist() == expected


def test_numbers_with_a_unit_are_not_taken_for_row_labels(tmp_path):
    (tmp_path / "t.csv").write_text("mass,x,y\n1 kg,2,3\n2.5 kg,4,5\n3 kg,6,8\n")
    with pytest.raises(InputError, match="1 kg"):
        read_system(tmp_path / "t.csv")


def test_a_right_hand_side_under_another_name_is_not_replaced_by_a_column(tmp_path):
    np.savez(tmp_path / "t.npz", A=np.eye(3), y=np.ones(3))
    with pytest.raises(InputError, match="holds 'y' but no 'b'"):
        read_system(tmp_path / "t.npz")
