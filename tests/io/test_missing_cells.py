"""Which cells are missing, among numbers and among categories."""

import pytest

from nfnet import InputError
from nfnet.io import read
from nfnet.io.system import read_system


@pytest.mark.parametrize("gap", [".", ".a", ".z", ".D"])
def test_statas_marks_are_missing_numbers(table, gap):
    path = table(["x", "y"], [[gap, gap], [1.5, 2], [gap, 3], [4, gap], [5, 6]])
    system = read_system(path, drop_missing=True)
    assert system.lines[:2] == [3, 6]
    assert set(zip(system.A[:, 0].tolist(), system.b.tolist(), strict=True)) == {(1.5, 2), (5, 6)}
    with pytest.raises(InputError, match="line 2, column 1.*marks a missing value.*--drop-missing"):
        read_system(path)
    with pytest.raises(InputError, match="marks a missing value; fill it in or delete the row"):
        read(path)


@pytest.mark.parametrize("values", [["a", "b"], ["1", "2"]])
def test_statas_marks_are_missing_categories(table, values):
    path = table(["g", "y"], [[value, 1.5] for value in [*values, ".", ".b", *values]])
    assert read_system(path, categorical="g", drop_missing=True).names == [f"g={value}" for value in values]
    with pytest.raises(InputError, match="line 4, column 1.*--drop-missing"):
        read_system(path, categorical="g")


@pytest.mark.parametrize("text", ["x;y\n1,5;2\n.;3\n,5;6\n", "1.5 2\n  . 3\n .5 6\n"])
def test_a_lone_point_is_no_decimal_mark(save, text):
    system = read_system(save(text), drop_missing=True)
    assert system.A.tolist() == [[1.5], [0.5]]
    assert system.b.tolist() == [2, 6]


def test_a_point_in_the_right_hand_sides_file_drops_the_row(save):
    system = read_system(save("x\n1\n2\n3\n"), save(".a\n5\n.\n", "b.txt"), drop_missing=True)
    assert system.A.tolist() == [[2]]
    assert system.b.tolist() == [5]


def test_names_and_suffixes_that_start_with_a_point_are_not_missing(save):
    system = read_system(save(".x,g,.y\n1,.c,2\n3,.h,5\n4,.py,7\n"), categorical="g", target=".y")
    assert system.names == [".x", "g=.c", "g=.h", "g=.py"]
