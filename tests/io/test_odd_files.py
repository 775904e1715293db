"""Small files that each need one of the readers' special cases."""

import io
import re
import warnings
import zipfile

import numpy as np
import openpyxl
import pytest
import scipy.io

from nfnet import InputError
from nfnet.io import read

PREAMBLE = "".join(f"Remark {'x' * i}\n" for i in range(40))


def read_with_notes(path, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        values = read(path, **options).to_dense().tolist()
    return values, " ".join(str(warning.message) for warning in caught)


#: Each case gives the text, the options, the numbers, and a part of the notes.
READ = {
    "a title with a number": ("Run,3\n1,2,3\n", {}, [[1, 2, 3]], "skipped line 1"),
    "pandas' numbered columns": (",0,1\n0,1.5,2\n1,3.5,4\n", {}, [[1.5, 2], [3.5, 4]], "row labels"),
    "a filtered index": (",x,y\n3,1,2\n7,3,4\n", {}, [[1, 2], [3, 4]], "row labels"),
    "unknown units": ("x,y\nfoos,foos\n1,2\n", {"columns": "x,y"}, [[1, 2]], "skipped line 2"),
    "R's short header": (
        "x,y\na,1,2\nb,3,4\n",
        {"header": True, "skip_rows": 0},
        [[1, 2], [3, 4]],
        "row labels",
    ),
    "R's short header, promised": ("x,y\na,1,2\nb,3,4\n", {"header": True}, [[1, 2], [3, 4]], "row labels"),
    "R's numbered rows below a title": (
        'Trial\n"x","y"\n"1",5,2\n"2",3,4\n',
        {"header": True, "columns": "y"},
        [2, 4],
        "skipped line 1",
    ),
    "years below a title of two cells": (
        "Sales,net\nland,2010,2015\na,1,2\n",
        {"header": True},
        [[1, 2]],
        "read 'land, 2010, 2015' as the header",
    ),
    "one name or a title": ("x\na,1\nb,3\nc,4\n", {"header": True}, [3, 4], "read 'a, 1' as the header"),
    "a title between spaces": ("My own results\n1 2\n3 4\n", {}, [[1, 2], [3, 4]], "skipped line 1"),
    "years": ("2010,2015\n1.5,2\n", {}, [[2010, 2015], [1.5, 2]], "found no header"),
    "wavelengths": ("4,6,8,10\n1,7,2,3\n", {}, [[4, 6, 8, 10], [1, 7, 2, 3]], "found no header"),
    "numbered columns": ("0,1\n1.5,2.5\n", {}, [[0, 1], [1.5, 2.5]], "number the columns"),
    "a long preamble": (PREAMBLE + "\n1;2\n3;4\n", {}, [[1, 2], [3, 4]], "skipped lines"),
    "quoted decimal commas": ('"1,5",2\n"3,5",4\n', {"decimal": ","}, [[1.5, 2], [3.5, 4]], ""),
    "numbers in labels": ("lot 1 of 2 a,5\nlot 2 of 2 b,6\n", {}, [5, 6], "row labels"),
    "one column with a long name": ("net load\n1\n2\n", {"columns": "net load"}, [1, 2], ""),
    "spaces and decimal commas": ("1,5 2,5\n4,5 5,5\n", {}, [[1.5, 2.5], [4.5, 5.5]], "commas"),
    "a Markdown fence": ("```\n1\n\n2\n```\n", {}, [1, 2], "comment '```' and 1 more"),
    "a category named average": ("x,grade\n1,good\n2,average\n", {"columns": "x"}, [1, 2], ""),
    "dotted dates": ("day;x\n01.02.2020;1\n02.02.2020;2\n", {}, [1, 2], "row labels"),
    "UTF-16 with no mark": ("1,2\n3,4\n".encode("utf-16-le"), {}, [[1, 2], [3, 4]], ""),
    "the end of a DOS file": ("1,2\r\n3,4\r\n\x1a", {}, [[1, 2], [3, 4]], ""),
    "a range cut short by rounding": (
        "# name: b\n# type: range\n0 0.3 0.1\n",
        {},
        pytest.approx([0, 0.1, 0.2, 0.3]),
        "",
    ),
}
#: Each case gives the text and a part of the message.
REFUSED = {
    "a short first row": ("1,2\n3,4,5\n6,7,8\n", "line 1, column 3"),
    "a long first row": ("1,2,3,x\n3,4,5\n6,7,8\n", "line 1, column 4"),
    "numbers above rows with text": ("1,2,3\nx,y,z\n4,a,5\n6,b,7\n", "line 2, column 1"),
    "a leading zero after a comma": ("1,05\n2,50\n", "one number or two"),
    "a stray quote": ('a,1,2\n"b,3,4\nc,5,6\n', "a cell never ends"),
    "a point between semicolons": ("1.250;2\n3.500;4\n", "decimals or thousands"),
    "an underscore": ("1,2\n3,2024_01\n5,6\n", "'2024_01' is not a number"),
    "doubled carriage returns": ("1,2\r\r\n3,4\r\r\n5,x\r\r\n", "line 3"),
}


@pytest.mark.parametrize("case", READ)
def test_the_file_gives_its_numbers(case, save):
    text, options, numbers, note = READ[case]
    values, notes = read_with_notes(save(text), **options)
    assert values == numbers
    assert note in notes


@pytest.mark.parametrize("case", REFUSED)
def test_the_file_is_refused(case, save):
    text, message = REFUSED[case]
    with pytest.raises(InputError, match=message):
        read(save(text))


def test_short_lines_count_against_the_limit(save):
    with pytest.raises(InputError, match="this many lines"):
        read(save("1\n" * 100), max_bytes=10_000)


def long_market(kind, last_line):
    """Return a file that lists a diagonal, and then one more line."""
    diagonal = "".join(f"{i} {i} 1\n" for i in range(1, 7001))
    return f"%%MatrixMarket matrix coordinate {kind}\n7000 7000 7002\n{diagonal}2 1 5\n{last_line}"


@pytest.mark.parametrize(
    ("kind", "last_line", "message"),
    [("real symmetric", "1 2 5\n", "both triangles"), ("real general", "1 2 5e", "not a number")],
)
def test_a_fault_that_scipy_would_pass_is_refused(kind, last_line, message, save):
    with pytest.raises(InputError, match=message):
        read(save(long_market(kind, last_line), "A.mtx"))


def test_a_fraction_among_integers_is_not_cut_off(save):
    assert read(save(long_market("integer general", "1 2 2.5\n"), "A.mtx")).values().sum() == 7007.5


def test_a_file_that_a_browser_has_unpacked_may_keep_its_suffix(save):
    assert read(save(long_market("real general", "1 2 3\n"), "A.mtx.gz")).values().sum() == 7008


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"format": "bsr", "data": np.ones((1, 2, 2)), "indices": [0], "indptr": [0, 1]}, "not a readable"),
        ({"format": "dia", "data": np.ones((1, 3)), "offsets": [9]}, "outside the matrix"),
    ],
)
def test_a_sparse_layout_that_does_not_fit_its_shape_is_refused(parts, message, tmp_path):
    np.savez(tmp_path / "A.npz", shape=[3, 3], **parts)
    with pytest.raises(InputError, match=message):
        read(tmp_path / "A.npz")


def test_rounding_huge_integers_is_noted(tmp_path):
    np.save(tmp_path / "A.npy", [2**53 + 1])
    assert "rounded its int64 values" in read_with_notes(tmp_path / "A.npy")[1]


def test_the_other_fields_of_a_suitesparse_problem_are_not_noted(tmp_path):
    scipy.io.savemat(tmp_path / "A.mat", {"Problem": {"A": np.eye(2), "id": 7}})
    assert read_with_notes(tmp_path / "A.mat") == ([[1, 0], [0, 1]], "")


def workbook(rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    file = io.BytesIO()
    book.save(file)
    return file


def test_a_formula_that_gives_no_text_is_a_blank_cell(save):
    file = workbook([[1, 2], [3, 4], ['=IF(A1>5,1,"")']])
    assert read(save(file.getvalue(), "A.xlsx")).tolist() == [[1, 2], [3, 4]]


def test_cells_beyond_a_sheets_declared_range_are_read(tmp_path):
    with zipfile.ZipFile(workbook([[1, 2], [3, 4]])) as old, zipfile.ZipFile(tmp_path / "A.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(name, re.sub(rb'dimension ref="[^"]*"', b'dimension ref="A1"', old.read(name)))
    assert read(tmp_path / "A.xlsx").tolist() == [[1, 2], [3, 4]]
