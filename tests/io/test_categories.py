"""Spellings that look the same are one category or one name, and those that nearly do get a note."""

import numpy as np
import openpyxl
import pytest

from nfnet import InputError
from nfnet.io import read
from nfnet.io.system import read_system

COMPOSED = "caf\xe9 noir"
DECOMPOSED = "cafe\u0301 noir"
SAME_LETTERS = [
    COMPOSED,
    DECOMPOSED,
    "caf\xe9\xa0noir",
    " caf\xe9  noir\xa0",
    "\ufeffcaf\xe9 noir \u200b",
    "ca\xadfe\u200d\u0301\u202fnoir\u200e",
]


def rows_of(categories):
    return [[category, i + 0.5] for i, category in enumerate(categories)]


def test_the_same_letters_get_one_coefficient(table):
    system = read_system(table(["g", "y"], rows_of([*SAME_LETTERS, "tea"])), categorical="g", target="y")
    assert system.names == [f"g={COMPOSED}", "g=tea"]
    assert np.linalg.lstsq(system.A.numpy(), system.b.numpy())[0] == pytest.approx([3, 6.5])
    assert system.notes == []


@pytest.mark.parametrize(
    ("values", "note"),
    [
        (["Male", "MALE", "Female"], "'MALE' and 'Male' differ only in case;"),
        (["\xc9t\xe9", "e\u0301te\u0301", "a", "A"], "'A' and 'a' differ only in case, as with 1 more"),
        (["A1", "\uff211", "B"], "differ only in the form of their characters"),
        (["1", "1.0", "2"], "'1' and '1.0' are the same number"),
    ],
)
def test_similar_values_stay_apart_with_a_note(table, values, note):
    system = read_system(table(["g", "y"], rows_of(values)), categorical="g", target="y", intercept=True)
    assert len(system.names) == len(values)
    assert note in system.notes[0]


def test_other_letters_and_long_codes_get_no_note(save):
    values = ["cote", "c\xf4te", "cot\xe9", "12345678901234567891", "12345678901234567892"]
    path = save("g,y\n" + "".join(f"{value},1.5\n" for value in values * 2))
    system = read_system(path, categorical="g", target="y")
    assert len(system.names) == 5
    assert system.notes == []


@pytest.mark.parametrize(("saved", "asked"), [(COMPOSED, DECOMPOSED), (SAME_LETTERS[-1], COMPOSED)])
def test_a_column_is_found_by_either_spelling(table, saved, asked):
    path = table([saved, "y"], rows_of([7, 8, 7]))
    assert read_system(path, categorical=asked).names == [f"{COMPOSED}=7", f"{COMPOSED}=8"]
    assert read_system(path, target=asked).b[:3].tolist() == [7, 8, 7]
    assert read(path, columns=[asked])[:3].tolist() == [7, 8, 7]


def test_a_sheet_is_found_by_either_spelling(tmp_path):
    book = openpyxl.Workbook()
    book.active.append([1, 2])
    book.create_sheet(COMPOSED).append([3, 4])
    book.save(tmp_path / "book.xlsx")
    assert read(tmp_path / "book.xlsx", sheet=DECOMPOSED).tolist() == [[3, 4]]


def test_labels_in_another_order_are_noticed_in_either_spelling(save):
    matrix = save(f"site,x\n{COMPOSED},1.5\ntea,2.5\n")
    rhs = save(f"site,y\ntea,1.5\n{DECOMPOSED},2.5\n", "b.csv")
    with pytest.raises(InputError, match="another order"):
        read_system(matrix, rhs)
