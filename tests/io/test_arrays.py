"""Matrix Market and binary files against their own libraries' writers, and what nfnet writes."""

import csv
import io
import subprocess
import sys

import numpy as np
import pytest
import scipy.io
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from scipy import sparse

from nfnet import InputError
from nfnet.io import read, write
from nfnet.io.system import read_system

A = np.array([[1.5, 0, 2], [0, -3, 0]])
B = np.array([4.0, 5])
COORDINATE = "%%MatrixMarket matrix coordinate real general\n% a comment\n"


def test_every_public_matrix_market_file_matches_scipy(data):
    paths = [*data.glob("matrix_market/*"), *data.glob("matrices/*")]
    assert paths
    for path in paths:
        plain = path.suffix == ".mtx"
        expected = scipy.io.mmread(io.StringIO(path.read_text()) if plain else path)
        tensor = read(path)
        assert tensor.is_sparse_csr == sparse.issparse(expected)
        if tensor.is_sparse_csr:
            parts = (tensor.values().numpy(), tensor.col_indices().numpy(), tensor.crow_indices().numpy())
            assert (sparse.csr_array(parts, tensor.shape) != expected).nnz == 0
        else:
            assert np.array_equal(tensor.numpy(), expected)


@pytest.mark.parametrize("layout", [np.asarray, sparse.coo_array])
@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric", "hermitian"])
def test_matrix_market_symmetries_are_filled_in(tmp_path, layout, symmetry):
    M = np.random.default_rng(0).normal(size=(4, 4, 2)) @ [1, 1j]
    M = {"general": M[:3], "symmetric": M + M.T, "skew-symmetric": M - M.T, "hermitian": M + M.conj().T}[
        symmetry
    ]
    scipy.io.mmwrite(tmp_path / "m.mtx", layout(M), symmetry=symmetry)
    assert np.array_equal(read(tmp_path / "m.mtx").to_dense().numpy(), M)


def test_matrix_market_takes_fortran_exponents_and_adds_duplicates(tmp_path):
    (tmp_path / "m.mtx").write_text(COORDINATE + "1 2 3\n1 2 1.0D+03\n1 1 \u22122\n1 2 1", "utf-16")
    assert read(tmp_path / "m.mtx").to_dense().tolist() == [[-2, 1001]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (COORDINATE + "2 2 2\n1 1 1\n\n2 2 nan\n", "line 6, column 3: 'nan' is not finite"),
        (COORDINATE + "2 2 1\n1 1 1,5\n", "line 4, column 3: '1,5' is not a number"),
        (COORDINATE + "2 2 1\n1 0 1\n", "line 4, column 2: index 0"),
        (COORDINATE + "2 2 1\n1 1 1 2\n", "line 4: has 4 numbers"),
        (COORDINATE + "2 2 2\n1 1 1\n", "line 3: declares 2 entries but holds 1"),
        (COORDINATE.replace("general", "symmetric") + "2 2 2\n2 1 1\n1 2 1\n", "line 5.*both triangles"),
        ("2 2 1\n1 1 1\n", "line 1: expected a header"),
    ],
)
def test_a_faulty_matrix_market_file_is_refused_with_its_line(tmp_path, text, message):
    (tmp_path / "m.mtx").write_text(text)
    with pytest.raises(InputError, match=message):
        read(tmp_path / "m.mtx")


def test_reading_a_sparse_file_raises_no_warning(tmp_path):
    # torch warns once in a process, so this needs a new one.
    scipy.io.mmwrite(tmp_path / "m.mtx", sparse.coo_array(A))
    code = "import nfnet.io; nfnet.io.read('m.mtx')"
    subprocess.run([sys.executable, "-W", "error::UserWarning", "-c", code], cwd=tmp_path, check=True)


@pytest.mark.parametrize(
    ("stored", "expected"),
    [("f4", torch.float32), (">f8", torch.float64), ("c8", torch.complex64), ("i2", torch.float64)],
)
@pytest.mark.parametrize("name", ["m.npy", "m.mat"])
def test_binary_files_keep_their_floating_type(tmp_path, name, stored, expected):
    M = np.asfortranarray((2 * A).astype(stored))
    np.save(tmp_path / "m.npy", M)
    scipy.io.savemat(tmp_path / "m.mat", {"M": M})
    tensor = read(tmp_path / name)
    assert tensor.dtype == expected
    assert tensor.tolist() == (2 * A).tolist()


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr", "dia"])
def test_each_of_scipys_sparse_layouts_gives_csr(tmp_path, layout):
    sparse.save_npz(tmp_path / "m.npz", sparse.coo_array(A).asformat(layout))
    tensor = read(tmp_path / "m.npz")
    assert tensor.is_sparse_csr
    assert tensor.to_dense().tolist() == A.tolist()


PROBLEM = {"name": "demo", "id": 7, "A": sparse.csc_array(A), "b": B[:, None], "aux": {"c": B}}
SAVERS = {
    "npz": lambda path: np.savez_compressed(path, b=B, A=A),
    "pt": lambda path: torch.save({"A": torch.tensor(A).to_sparse(), "b": torch.tensor(B)}, path),
    "pair.pt": lambda path: torch.save((torch.nn.Parameter(torch.tensor(A)), torch.tensor(B)), path),
    "v4.mat": lambda path: scipy.io.savemat(path, {"A": sparse.csc_array(A), "b": B}, format="4"),
    "v6.mat": lambda path: scipy.io.savemat(path, {"A": A, "b": sparse.csc_array(B[None])}),
    "problem.mat": lambda path: scipy.io.savemat(path, {"Problem": PROBLEM}, do_compression=True),
}


@pytest.mark.parametrize("suffix", SAVERS)
def test_a_stored_right_hand_side_is_found(tmp_path, suffix):
    SAVERS[suffix](path := tmp_path / f"system.{suffix}")
    system = read_system(path)
    assert (system.A.to_dense().tolist(), system.b.tolist()) == (A.tolist(), B.tolist())


def test_a_sparse_matrix_takes_a_target_and_an_intercept_but_never_guesses_b(tmp_path):
    sparse.save_npz(path := tmp_path / "m.npz", sparse.csr_array(A))
    with pytest.raises(InputError, match="no right-hand side"):
        read_system(path)
    system = read_system(path, target=2, intercept=True)
    assert (system.A.to_dense().tolist(), system.b.tolist()) == ([[1, 1.5, 2], [1, 0, 0]], [0, -3])


def test_several_variables_need_a_name(tmp_path):
    np.savez(tmp_path / "m.npz", K=A, f=B)
    with pytest.raises(InputError, match="'K', 'f'.*--variable"):
        read(tmp_path / "m.npz")
    assert read(tmp_path / "m.npz", variable="f").tolist() == B.tolist()


@pytest.mark.parametrize("layout", [np.asarray, sparse.csc_array])
def test_nan_in_a_binary_file_is_located(tmp_path, layout):
    scipy.io.savemat(tmp_path / "m.mat", {"A": layout(np.where(A == -3, np.nan, A))})
    with pytest.raises(InputError, match="row 2, column 2"):
        read(tmp_path / "m.mat")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("suffix", ["csv", "npy", "mtx"])
@settings(max_examples=40)
@given(
    arrays(
        st.sampled_from([np.float32, np.float64, np.complex128]),
        array_shapes(max_dims=2, max_side=3),
        elements={"allow_nan": False, "allow_infinity": False},
    )
)
def test_what_is_written_reads_back_bit_for_bit(tmp_path, suffix, x):
    write(tmp_path / f"x.{suffix}", torch.tensor(x))
    back = read(tmp_path / f"x.{suffix}").numpy()
    assert back.squeeze().shape == x.squeeze().shape
    assert back.tobytes() == x.astype(back.dtype).tobytes()


def test_a_vector_is_one_value_a_line(tmp_path):
    write(tmp_path / "x.csv", torch.tensor([0.1, -2], dtype=torch.float64, requires_grad=True))
    assert (tmp_path / "x.csv").read_text() == "0.1\n-2.0\n"


def test_a_sparse_matrix_stays_sparse_in_matrix_market(tmp_path):
    write(tmp_path / "m.mtx", torch.tensor(A).to_sparse())
    assert np.array_equal(scipy.io.mmread(tmp_path / "m.mtx").toarray(), A)


def test_names_stay_text_and_do_not_disturb_the_values(tmp_path):
    names = ["=1+1", "+a", "-b", " @c", "\t=d", 'e",=f', "g\n=h", "12", "#i", "größe", "größe", "nan"]
    write(tmp_path / "x.csv", np.arange(12.0), names=names)
    rows = list(csv.reader((tmp_path / "x.csv").read_text("utf-8-sig").splitlines()))
    assert [len(row) for row in rows] == [2] * 13
    assert all(row[0][0] == "'" or row[0][0].isalpha() for row in rows)
    assert read(tmp_path / "x.csv", columns="value").tolist() == list(range(12))


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    (tmp_path / "x.csv").write_text("old")
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(InputError, match="No space left"):
        write(tmp_path / "x.csv", B)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize(
    ("name", "x", "message"),
    [
        ("x.doc", B, r"\.csv"),
        ("no/x.csv", B, "folder"),
        ("x.csv", [np.nan], "NaN"),
        ("x.mtx", A[None], "shape"),
    ],
)
def test_what_cannot_be_written_is_refused(tmp_path, name, x, message):
    with pytest.raises(InputError, match=message):
        write(tmp_path / name, x)
