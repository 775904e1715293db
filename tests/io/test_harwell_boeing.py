"""A Harwell-Boeing file is refused by name, with a way to convert it."""

import bz2
import gzip
import io
import lzma
import tarfile
import zipfile

import pytest
import scipy.io
from scipy import sparse

from nfnet import InputError
from nfnet.io import read
from nfnet.io.system import read_system


def written_by_scipy(n):
    matrix = sparse.random_array((n, n), density=0.5, format="csc", rng=0)
    file = io.StringIO()
    scipy.io.hb_write(file, matrix)
    return matrix, file.getvalue()


def two_by_two(kind):
    """A lower triangle, with Fortran's D for the exponent."""
    return (
        f"{'A spring':72}SPRING\n{3:14}{1:14}{1:14}{1:14}\n{kind:14}{2:14}{2:14}{3:14}{0:14}\n"
        f"{'(3I2)':16}{'(3I2)':16}(1P,3D10.3)\n 1 3 4\n 1 2 2\n 2.000D+00-1.000D+00 2.000D+00\n"
    )


def as_tar(data):
    file = io.BytesIO()
    with tarfile.open(fileobj=file, mode="w:gz") as tar:
        for name, content in (("m/README.txt", b"About\n"), ("m/m.rb", data)):
            member = tarfile.TarInfo(name)
            member.size = len(content)
            tar.addfile(member, io.BytesIO(content))
    return file.getvalue()


def as_zip(data):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("m.rb", data)
    return file.getvalue()


@pytest.mark.parametrize("n", [4, 90], ids=["short", "long"])
@pytest.mark.parametrize("name", ["m.rua", "m.mtx", "m.mat", "m.csv", "m"])
def test_the_advised_conversion_gives_the_matrix(save, tmp_path, monkeypatch, name, n):
    matrix, text = written_by_scipy(n)
    with pytest.raises(InputError, match="Harwell-Boeing") as error:
        read_system(save(text, name))
    monkeypatch.chdir(tmp_path)
    exec(str(error.value).partition("in Python: ")[2], {})
    assert read("A.mtx").to_dense().numpy() == pytest.approx(matrix.toarray(), rel=1e-15)


@pytest.mark.parametrize(
    ("kind", "converter"),
    [("RUA", "readHB"), ("rsa", "readHB"), ("RZA", "RBread"), ("cha", "RBread"), ("PSE", "RBreade")],
)
@pytest.mark.parametrize("ending", ["\n", "\r\n"])
def test_the_converter_suits_the_type(save, kind, converter, ending):
    with pytest.raises(InputError, match=rf"Rutherford-Boeing file \(type {kind.upper()}\).*{converter}\("):
        read(save(two_by_two(kind).replace("\n", ending)), skip_rows=4)


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, as_tar, as_zip])
def test_a_packed_file_is_named_too(save, pack):
    with pytest.raises(InputError, match="Harwell-Boeing.*unpack it"):
        read(save(pack(two_by_two("RSA").encode())))


@pytest.mark.parametrize(("pack", "name"), [(bz2.compress, "bzip2"), (lzma.compress, "xz"), (as_tar, "tar")])
@pytest.mark.parametrize("cut", [0, 12], ids=["whole", "cut short"])
def test_any_other_packed_file_is_to_be_unpacked(save, pack, name, cut):
    data = pack(b"1,2\n3,4\n")
    if name == "tar":
        data = gzip.decompress(data)
    with pytest.raises(InputError, match=f"was packed by {name}; unpack it"):
        read(save(data[: len(data) - cut]))


def test_a_table_with_a_label_like_a_type_is_read(save):
    with pytest.warns(UserWarning, match="row labels"):
        assert read(save("site x y z\nRSA 1 2 3\nRUA 4 5 6\nPSA 7 8 9\n")).shape == (3, 3)
