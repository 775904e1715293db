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
    assert read_system(save("k,x,y\n.c,1,2\n.h,2,3\n.py,4,7\n")).names == ["x"]


@pytest.mark.parametrize("copies", [1, 4000])
@pytest.mark.parametrize(("mark", "delimiter"), [("NA", ","), ("NA", " "), (".", "\t"), ("N/A", ";")])
def test_a_mark_in_quotes_is_a_category_and_a_bare_one_is_missing(save, mark, delimiter, copies):
    text = '"x","g","y"\n' + '1.5,"EU",2\n' * copies * 2 + f'2.5,"{mark}",3\n3.5,{mark},4\n4.5,"",5\n'
    path = save(text.replace(",", delimiter))
    system = read_system(path, categorical="g", drop_missing=True)
    assert len(system.b) == 2 * copies + 1
    assert dict(zip(system.names, system.A[-1].tolist(), strict=True)) == {
        "x": 2.5,
        "g=EU": 0,
        f"g={mark}": 1,
    }
    with pytest.raises(InputError, match=f"line {2 * copies + 3}, column 2.*--drop-missing.*double quotes"):
        read_system(path, categorical="g")


def test_marking_the_quotes_changes_no_other_cell(save):
    text = 'g,y\n"NA",1\n"a, ""b""",2\n"c\nd",3\n5" pipe,4\n " NA " ,5\n"""",6\n'
    system = read_system(save(text), categorical="g")
    assert system.names == ['g="', 'g=5" pipe', "g=NA", 'g=a, "b"', "g=c d"]
    assert system.lines == [2, 3, 4, 6, 7, 8]


@pytest.mark.parametrize(
    "body",
    ['"a","1","2"\n"NA","2","3"\n"b","3","5"\n', '"a",1,2\n"NA",2,3\n"b",3,5\n"b","NA",7\n'],
    ids=["every cell", "the gaps among numbers"],
)
def test_quotes_say_nothing_where_numbers_or_gaps_have_them_too(save, body):
    path = save("g,x,y\n" + body)
    system = read_system(path, categorical="g", drop_missing=True)
    assert sorted(system.names) == ["g=a", "g=b", "x"]
    assert system.b.tolist() == [2, 5]
    assert "read 'NA' as missing; this file quotes its numbers or its gaps too" in " ".join(system.notes)
    with pytest.raises(InputError, match="line 3, column 1.*--drop-missing.*rename it"):
        read_system(path, columns="g", categorical="g", target="y")


def test_a_bare_gap_shows_that_quotes_mark_text_although_numbers_have_them(save):
    path = save('"g","x","y"\n"a","1","2"\n"NA","2","3"\n"a",NA,"5"\n')
    assert "g=NA" in read_system(path, categorical="g", drop_missing=True).names


def test_a_dropped_category_is_named_with_the_way_to_keep_it(table):
    path = table(["g", "y"], [["a", 1.5], ["NA", 2.5], ["a", 3.5]])
    remedy = "rename it" if path.suffix == ".xlsx" else "put it in double quotes"
    assert remedy in " ".join(read_system(path, categorical="g", drop_missing=True).notes)


@pytest.mark.parametrize("rows", [2, 6000])
def test_a_mark_in_quotes_may_label_a_row(save, rows):
    path = save('"","x","y"\n' + "".join(f'"c{i}",1.5,2\n' for i in range(rows)) + '"NA",3,4\n')
    with pytest.warns(UserWarning, match="row labels"):
        assert read(path)[-1].tolist() == [3, 4]


def test_a_category_that_gets_no_column_still_drops_its_gaps(save):
    options = {"categorical": "g", "intercept": True, "drop_missing": True}
    assert read_system(save("g,x,y\na,1,2\n,2,3\na,3,5\n"), **options).b.tolist() == [2, 5]
    with pytest.raises(InputError, match="every row lacks a value"):
        read_system(save("g,x,y\n,1,2\n,2,3\n,3,5\n"), **options)
