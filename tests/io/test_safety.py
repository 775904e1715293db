"""Other people's files: no code runs, sizes are checked first, and damage gives only InputError."""

import gzip
import io
import pickle
import random
import struct
import tracemalloc
import warnings
import zipfile

import numpy as np
import openpyxl
import pytest
import scipy.io
import torch
from scipy import sparse

from nfnet import InputError
from nfnet.io import read
from nfnet.io.system import read_system

A = np.array([[1.5, 0, 2], [0, -3, 0], [4, 0, 5]])
HUGE = 10**12
ROUNDS = 150


def saved(save):
    save(file := io.BytesIO())
    return file.getvalue()


def zipped(members):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


class Call:
    def __init__(self, function, *arguments):
        self.call = function, arguments

    def __reduce__(self):
        return self.call


@pytest.mark.parametrize(
    "save",
    [
        pickle.dump,
        torch.save,
        lambda thing, file: torch.save(thing, file, _use_new_zipfile_serialization=False),
        lambda thing, file: np.save(file, np.array([thing])),
        lambda thing, file: np.savez(file, A=np.array([thing])),
    ],
)
def test_no_code_in_a_file_is_run(tmp_path, save):
    with (tmp_path / "m").open("wb") as file:
        save(Call(open, str(tmp_path / "marker"), "w"), file)
    with pytest.raises(InputError, match="could run code"):
        read(tmp_path / "m")
    assert not (tmp_path / "marker").exists()


def test_a_torch_file_cannot_ask_for_raw_memory(tmp_path):
    torch.save(Call(bytearray, HUGE), tmp_path / "m.pt")
    with pytest.raises(InputError, match="bytearray"):
        read(tmp_path / "m.pt")


def npy_header(file):
    np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": (HUGE,)})


def repeated_entry():
    indices = torch.zeros(2, 1, dtype=torch.long).expand(2, HUGE)
    values = torch.ones(1).expand(HUGE)
    return torch.sparse_coo_tensor(indices, values, (2, 2), check_invariants=False)


def understated_zip():
    content = bytearray(zipped({"A.npy": bytes(2**25)}))
    struct.pack_into("<I", content, content.rindex(b"PK\x01\x02") + 24, 100)
    return bytes(content)


TOO_LARGE = {
    "dense.mtx": lambda: b"%%MatrixMarket matrix array real general\n1000000 1000000\n1\n",
    "rows.mtx": lambda: b"%%MatrixMarket matrix coordinate real general\n1000000000000 1 1\n1 1 1\n",
    "entries.mtx": lambda: b"%%MatrixMarket matrix coordinate real general\n9 9 1000000000000\n1 1 1\n",
    "header.npy": lambda: saved(npy_header),
    "header.npz": lambda: zipped({"A.npy": saved(npy_header)}),
    "rows.npz": lambda: saved(lambda file: sparse.save_npz(file, sparse.coo_array((HUGE, 1)))),
    "rows.mat": lambda: saved(lambda file: scipy.io.savemat(file, {"A": sparse.csc_array((2**31 - 1, 1))})),
    "view.pt": lambda: saved(lambda file: torch.save(torch.ones(1).expand(HUGE), file)),
    "sparse view.pt": lambda: saved(lambda file: torch.save(repeated_entry(), file)),
    "bomb.csv.gz": lambda: gzip.compress(bytes(2**25), 1),
    "cells.csv.gz": lambda: gzip.compress(b"1," * 2**18, 1),
    "bomb.xlsx": lambda: zipped({"[Content_Types].xml": bytes(2**25)}),
    "understated.npz": understated_zip,
    "bomb.mat": lambda: saved(
        lambda file: scipy.io.savemat(file, {"A": np.zeros(2**22)}, do_compression=True)
    ),
}


@pytest.mark.parametrize("name", TOO_LARGE)
def test_a_file_past_the_limit_is_refused_before_allocation(tmp_path, name):
    (tmp_path / name).write_bytes(TOO_LARGE[name]())
    tracemalloc.start()
    try:
        with pytest.raises(
            InputError, match="CRC" if "understated" in name else "16,777,216 bytes.*--max-bytes"
        ):
            read(tmp_path / name, max_bytes=2**24)
        assert tracemalloc.get_traced_memory()[1] < 2**23
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(("indices", "pointers"), [([0, 10**6], [0, 1, 2]), ([0, 1], [0, 10**6, 0])])
def test_sparse_indices_are_checked_before_use(tmp_path, indices, pointers):
    np.savez(tmp_path / "m.npz", format="csc", shape=[2, 2], data=[1.0, 2], indices=indices, indptr=pointers)
    with pytest.raises(InputError, match="not a readable"):
        read(tmp_path / "m.npz")
    with warnings.catch_warnings(action="ignore"):
        tensor = torch.sparse_csr_tensor(pointers, indices, [1.0, 2], (2, 2), check_invariants=False)
    torch.save(tensor, tmp_path / "m.pt")
    with pytest.raises(InputError, match="not a readable"):
        read(tmp_path / "m.pt")


def save_workbook(file):
    book = openpyxl.Workbook()
    for row in [["x", "z", "y"], *A.tolist()]:
        book.active.append(row)
    book.save(file)


SEEDS = {
    "a.csv": lambda: b'Title\nname,x,y\n"a",1.5,2\nb,-3,4e1\n\nc,5,(1+2j)\n',
    "b.csv": lambda: "sep=;\nx;y\r\n1,5;2\r\n3;4,25\r\n".encode("utf-16"),
    "c.txt": lambda: b"# x y\n1 2\n3\t4D0\n",
    "d.csv": lambda: b"1,5\n2,5\n",
    "sparse.mtx": lambda: b"%%MatrixMarket matrix coordinate complex hermitian\n3 3 2\n1 1 1 0\n3 2 4 5\n",
    "dense.mtx": lambda: b"%%MatrixMarket matrix array real symmetric\n2 2\n1\n2\n3\n",
    "m.gz": lambda: gzip.compress(b"1 2\n3 4\n", mtime=0),
    "m.npy": lambda: saved(lambda file: np.save(file, A)),
    "m.npz": lambda: saved(lambda file: sparse.save_npz(file, sparse.csc_array(A))),
    "m.mat": lambda: saved(
        lambda file: scipy.io.savemat(file, {"P": {"A": sparse.csc_array(A), "b": A[0] * 1j}})
    ),
    "v4.mat": lambda: saved(lambda file: scipy.io.savemat(file, {"A": sparse.csc_array(A)}, format="4")),
    "m.pt": lambda: saved(
        lambda file: torch.save({"A": torch.tensor(A).to_sparse(), "b": torch.ones(3)}, file)
    ),
    "m.xlsx": lambda: saved(save_workbook),
}
PIECES = [
    *(bytes([byte]) for byte in b',;\t \n\r"#%.-e019x\0\xff'),
    b"nan",
    b"9" * 30,
    b"\xff\xff\xff\x7f",
    b"",
]


def damage(content, generator):
    if content.startswith(b"PK") and generator.random() < 0.8:  # Get past the archive's checksums.
        archive = zipfile.ZipFile(io.BytesIO(content))
        members = {name: archive.read(name) for name in archive.namelist()}
        name = generator.choice(sorted(members))
        return zipped(members | {name: damage(members[name], generator)})
    content = bytearray(content)
    for _ in range(generator.randint(1, 4)):
        start = generator.randint(0, len(content))
        piece = generator.choice([*PIECES, generator.randbytes(1)])
        content[start : start + generator.choice([len(piece)] * 6 + [0, 1, 5, len(content)])] = piece
    return bytes(content)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", SEEDS)
def test_a_damaged_file_gives_finite_numbers_or_a_one_line_input_error(tmp_path, name):
    generator = random.Random(name)
    content = SEEDS[name]()
    path = tmp_path / name
    choices = [{}] * 6 + [
        {"header": True},
        {"header": False},
        {"skip_rows": 1},
        {"decimal": ","},
        {"columns": 1},
    ]
    opened = 0
    for _ in range(ROUNDS):
        path.write_bytes(damage(content, generator))
        options = generator.choice(choices) | {"max_bytes": 2**20}
        try:
            tensor = read(path, **options) if generator.random() < 0.5 else read_system(path, **options).A
        except InputError as error:
            assert str(error).isprintable()
        else:
            assert np.isfinite((tensor.values() if tensor.is_sparse_csr else tensor).numpy()).all()
            opened += 1
    assert 0 < opened < ROUNDS  # a reader that refused everything would pass the rest
