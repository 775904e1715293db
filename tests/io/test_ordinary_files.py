"""Files as people have them: long ones, Octave's, and tables with totals, units, money and gaps."""

import gzip
import warnings

import numpy as np
import pytest
import scipy.io
import torch
from systems import random_sparse

from nfnet import InputError
from nfnet.io import loading, read
from nfnet.io.system import read_system

NUMBERS = np.random.default_rng(0).standard_normal((2000, 3))
LINES = [",".join(map(repr, row)) for row in NUMBERS.tolist()]
LONG = "x,y,z\n" + "\n".join(LINES) + "\n"


@pytest.fixture
def both_ways(monkeypatch):
    """What the library's parser and ours alone make of a file; and whether the first took it."""

    def outcome(path):
        with warnings.catch_warnings(record=True, action="always") as notes:
            try:
                found = read(path).to_dense().tolist()
            except InputError as error:
                return str(error)
        return found, [str(note.message) for note in notes]

    def compare(path):
        taken = []
        quickly = loading._parse_fast
        with monkeypatch.context() as patch:
            patch.setattr(loading, "_parse_fast", lambda source: taken.append(quickly(source)) or taken[0])
            first = outcome(path)
            patch.setattr(loading, "_parse_fast", lambda source: None)
            assert first == outcome(path)
        return taken[0] is not None

    return compare


def with_line(line):
    return LONG.replace(LINES[1500], line)


@pytest.mark.parametrize(
    ("text", "quick"),
    [
        (LONG, True),
        ("\ufeffA title\n\n" + LONG.replace("\n", "\r\n") + "\r\n\r\n", True),
        (LONG.replace(",", " \t "), True),
        ("# " + LONG.replace(",", ";").rstrip(), True),
        (gzip.compress(LONG.encode()), True),
        (",x,y,z\n" + "".join(f"{i},{line}\n" for i, line in enumerate(LINES)), True),
        ("site,x,y,z\n" + "".join(f'"no, {i}",{line}\n' for i, line in enumerate(LINES)), True),
        ("site,x,y,z\n" + "".join(f"s{i},{line}\n" for i, line in enumerate(LINES)) + "# old,1,2,3\n", False),
        (LONG.replace(",", ";").replace(".", ","), False),
        ("a,b,c\n" + '1.399,"1.234,50",1\n' * 5000, False),
        ("a;b;c\n" + "1.39;2,5;1.5\n" * 6000, False),
        ("a;b;c\n" + "12;13;14\n" * 9000 + "1.234;5;6\n", False),
        ("100,10\n" * 10_000 + "3,05\n", False),
        *(
            (with_line(line), False)
            for line in ("1,2", "1,2,3,4", "1,nan,3", "1,,3", "1D3,2,3", "# note", "", "1_0,2,3")
        ),
    ],
    ids=lambda value: "" if len(str(value)) > 9 else None,
)
def test_a_long_table_reads_the_same_by_either_parser(text, quick, save, both_ways):
    assert both_ways(save(text)) == quick


@pytest.mark.parametrize("kind", ["real", "complex", "symmetric", "integer", "pattern", "array"])
def test_a_long_matrix_market_file_goes_through_scipy(kind, tmp_path, both_ways):
    A = random_sparse(400, 400, 60, dtype=complex if kind == "complex" else float)
    A = {"symmetric": A + A.T, "integer": (9 * A.real).astype(int), "array": A.toarray()[:, :200]}.get(
        kind, A
    )
    options = {"pattern": {"field": kind}, "symmetric": {"symmetry": kind}}.get(kind, {})
    scipy.io.mmwrite(tmp_path / "A.mtx", A, **options)
    assert both_ways(tmp_path / "A.mtx")


@pytest.mark.parametrize(
    "line",
    [
        "1 2 1.0D+03",
        "1 2 1,5",
        "1 2.5 3",
        "1 2 3 4",
        "1 2",
        "1 2 1.2.3",
        "1 2 3-1",
        "1 2 3e",
        "1 2 3e1.5",
        "1 2 3e1e1",
        "1 2 3/4",
        "1.5 2 3",
        "0 1 1",
        "1 2 1e999",
    ],
)
def test_what_scipy_would_misread_is_left_to_our_parser(line, save, both_ways):
    body = "".join(f"{i % 90 + 1} {i // 90 + 1} {i}.5\n" for i in range(8000))
    assert not both_ways(
        save(f"%%MatrixMarket matrix coordinate real general\n90 90 8001\n{body}{line}\n", "A.mtx")
    )


@pytest.mark.parametrize(
    "text",
    [
        "array real symmetric\n200 200\n" + "1234 5678\n" * 10_050,
        "coordinate complex general\n9 9 8001\n" + "1 2 3.5 4.5\n" * 8000 + "1  1.5 2 3\n",
    ],
    ids=["two values a line", "a point in an index"],
)
def test_other_lines_that_scipy_would_misread(text, save, both_ways):
    assert not both_ways(save(f"%%MatrixMarket matrix {text}", "A.mtx"))


@pytest.mark.parametrize("key", ["g", 1])
def test_categories_keep_their_spelling_in_a_long_table(key, save):
    values = ["02134", "1.1", "1.10", "1234567890123451", "1234567890123452"]
    text = "g,x,y,z\n" + "".join(f"{values[i % 5]},{line}\n" for i, line in enumerate(LINES))
    assert set(read_system(save(text), categorical=[key]).names) == {"x", "y", *(f"g={v}" for v in values)}


def test_a_total_above_a_footer_is_refused(save):
    with pytest.raises(InputError, match="line 4.*sums up"):
        read_system(save("site,x,y\na,1,2\nb,2,5\nTotal,3,7\nSource: lab,,\n"), drop_missing=True)


def test_octaves_ranges(save):
    A = "# name: A\n# type: diagonal matrix\n# rows: 3\n# columns: 3\n1\n2\n3\n\n"
    b = "# name: b\n# type: double_range\n# base, limit, increment\n0.1 0.3 0.1\n"
    assert read_system(save(A + b, "system.mat")).b.tolist() == pytest.approx([0.1, 0.2, 0.3])


def test_a_refusal_says_how_much_was_needed(save):
    with pytest.raises(InputError, match=r"needs 4MB.*--max-bytes"):
        read(save("1,2,3,4,5\n" * 100_000), max_bytes=2 * 10**6)


@pytest.mark.parametrize(
    ("text", "options", "A", "b", "note"),
    [
        ("part,len,load\n#1,2,4\n#2,3,6\nA3,4,7\n#4,5,9\n", {}, [2, 3, 4, 5], [4, 6, 7, 9], "row labels"),
        ("c,len,load\n#ff0000,2,4\n#00ff00,3,6\n", {}, [2, 3], [4, 6], "row labels"),
        ("t,y\ns,1/s\n2,4\n3,6\n", {"header": True}, [2, 3], [4, 6], "skipped line 2"),
        ("len,load\n2,4\n#3,6\n4,7\n", {}, [2, 4], [4, 7], "skipped the comment"),
        ("time,force\ns,N\n2,4\n3,6\n", {"target": "force"}, [2, 3], [4, 6], "skipped line 2"),
        ("v,p\nkm/h,kPa\n2,4\n3,6\n", {"target": "p"}, [2, 3], [4, 6], "skipped line 2"),
        (
            "country,2019,2020\nA,1.5,2.1\nB,2.5,2.9\n",
            {},
            [2019, 1.5, 2.5],
            [2020, 2.1, 2.9],
            "--header true",
        ),
        ('x,y\n"2,500.50",1\n"1,200",2\n3.5,3\n', {}, [2500.5, 1200, 3.5], [1, 2, 3], "thousands grouped"),
        ("x,y\n23.5%,$12\n-1%,($3.50)\n", {}, [0.235, -0.01], [12, -3.5], "hundredths"),
        ("x;y\nTRUE;1,5 €\nfalse;1.200,25 €\n", {}, [1, 0], [1.5, 1200.25], "TRUE as 1"),
        ("x,y\n1,2\nNA,3\n4,\n5,6\n", {"drop_missing": True}, [1, 5], [2, 6], "dropped 2 of 4 rows"),
        ("x,t,y\n1,a,2\n4,a,6\n", {"exclude": "t"}, [1, 4], [2, 6], "last column"),
    ],
)
def test_an_ordinary_table_gives_its_numbers_with_a_note(text, options, A, b, note, save):
    system = read_system(save(text), **options)
    assert system.A.flatten().tolist() == A and system.b.tolist() == b and note in " ".join(system.notes)


@pytest.mark.parametrize(
    ("text", "options", "named", "unnamed"),
    [
        (
            "region,ads,sales\nN,2,4\nN,3,6\nTotal,5,10\n",
            {"columns": "ads", "target": "sales"},
            "sums up",
            "--",
        ),
        ("price,area,rooms\n1,2,3\n4,5,7\n", {"columns": "area,rooms"}, "--target", "--columns"),
        ("x,t,y\n1,a,2\n4,a,6\n", {}, "--exclude.*--categorical", "--target"),
        ("x,t,y\n1,a,2\n4,a,6\n", {"columns": "x,t"}, "--categorical", "--columns"),
        ("x,y\n1,2\n,3\n", {}, "--drop-missing", "--columns"),
        ("x,y\nabc,2\n1,3\n2,3\n", {"header": True}, "not a number", "--header"),
    ],
)
def test_a_refusal_names_the_option_that_helps_and_none_that_is_set(text, options, named, unnamed, save):
    with pytest.raises(InputError, match=named) as error:
        read_system(save(text), **options)
    assert unnamed not in str(error.value).rpartition(".csv")[2]


def test_octaves_text_files(save):
    A = "# Created by Octave 9\n# name: A\n# type: sparse matrix\n# nnz: 3\n# rows: 3\n# columns: 3\n"
    A += "1 1 2\n2 2 4\n3 3 5\n\n"
    b = "# name: b\n# type: complex matrix\n# rows: 3\n# columns: 1\n (1,2)\n (3,0)\n (0,-1)\n"
    system = read_system(save(A + b, "system.mat"))
    assert system.A.to_dense().tolist() == np.diag([2, 4, 5]).tolist() and system.b.tolist() == [
        1 + 2j,
        3,
        -1j,
    ]
    with pytest.raises(InputError, match="not a readable Octave file"):
        read(save(A.replace("3 3 5", "4 3 5"), "system.txt"))


@pytest.mark.parametrize("dtype", [torch.uint16, torch.uint32, torch.uint64])
def test_unsigned_tensors(dtype, tmp_path):
    torch.save(torch.tensor([[1, 60_000]]).to(dtype), tmp_path / "A.pt")
    assert read(tmp_path / "A.pt").tolist() == [[1, 60_000]]
