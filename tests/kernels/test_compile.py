"""When kernels are compiled, and how they are kept on disk."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import nfnet


def test_tiny_systems_load_neither_numba_nor_lightning():
    code = """
import sys, torch, nfnet
A, b = torch.rand(30, 20), torch.rand(30)
for name in ("auto", "none", "diagonal", "sweep", "factor"):
    assert all(nfnet.solve(form, b, preconditioner=name).converged for form in (A, A.to_sparse()))
nfnet.NeuroFuzzySolver(steps=3)(A.to_sparse(), b)
print(sorted({"numba", "lightning"} & set(sys.modules)))
"""
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
        == "[]\n"
    )


def test_an_install_with_nowhere_to_cache_still_solves(tmp_path):
    shutil.copytree(
        Path(nfnet.__file__).parent, tmp_path / "nfnet", ignore=shutil.ignore_patterns("__pycache__")
    )
    blocked = tmp_path / "nfnet/kernels/__pycache__"
    blocked.touch()  # a file where a folder must be stops even root
    code = """
import scipy.sparse, nfnet
x = nfnet.solve(2 * scipy.sparse.eye_array(200), [1.0] * 200, preconditioner="none").x
print(nfnet.__file__, float(x.sum()))
"""
    environment = os.environ | dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(blocked))
    output = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, env=environment, text=True)
    assert output.split() == [str(tmp_path / "nfnet/__init__.py"), "100.0"]


def test_an_edit_to_a_piece_of_a_kernel_is_not_hidden_by_the_cache(tmp_path):
    kernels = tmp_path / "nfnet/kernels"
    shutil.copytree(Path(nfnet.__file__).parent, kernels.parent, ignore=shutil.ignore_patterns("__pycache__"))
    header = "from nfnet.kernels.compile import inlined, kernel\n"
    (kernels / "whole.py").write_text(
        f"{header}from nfnet.kernels.piece import piece\n@kernel\ndef whole():\n    return piece()\n"
    )
    for value in ("1", "22"):
        (kernels / "piece.py").write_text(f"{header}@inlined\ndef piece():\n    return {value}\n")
        command = [sys.executable, "-c", "from nfnet.kernels.whole import whole; print(whole())"]
        assert subprocess.check_output(command, cwd=tmp_path, text=True).strip() == value


def test_a_terminal_is_told_once_why_a_first_solve_waits_and_a_pipe_never(tmp_path):
    code = "import numpy; from nfnet.kernels.sliced import slice_offsets as f\n"
    code += "for kind in ('i4', 'i8'): f(*numpy.ones((3, 1), kind))"

    def said(cache, terminal):
        ours, theirs = os.openpty() if terminal else os.pipe()
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / cache)}
        subprocess.run([sys.executable, "-c", code], stderr=theirs, env=environment, check=True)
        os.write(theirs, b".")
        with open(ours, "rb", 0) as output, open(theirs, "wb"):
            return output.read(4096).count(b"compiling")

    assert [said("one", True), said("one", True), said("other", False)] == [1, 0, 0]
