import json
import os
import signal
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from scipy import sparse

import nfnet
from nfnet.cli import main, result, waiting

TABLE = "site,area,age,price\nA,1,4,3.5\nB,2,1,4\nC,3,5,8\nD,5,2,9\nE,8,3,16.5\n"
NUMBERS = np.array([line.split(",")[1:] for line in TABLE.split()[1:]], float)


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("prices.csv").write_text(TABLE)
    rng = np.random.default_rng(0)
    np.save("A.npy", rng.normal(size=(60, 50)))
    np.save("b.npy", rng.normal(size=60))


@pytest.fixture
def solve(capsys):
    """Run the command with --json, check its exit code, and parse all that it printed."""

    def run(*arguments, code=0):
        assert main(["solve", *map(str, arguments), "--json"]) == code
        return json.loads(capsys.readouterr().out, parse_constant=pytest.fail)

    return run


def fit(A, b):
    return np.linalg.lstsq(A, b)[0]


def test_help_does_not_load_torch():
    code = (
        "import sys, contextlib, nfnet.cli\n"
        "for name in 'solve', 'rules':\n"
        "    with contextlib.suppress(SystemExit): nfnet.cli.main([name, '--help'])\n"
        "print('torch' in sys.modules)"
    )
    out = subprocess.check_output([sys.executable, "-c", code], encoding="utf-8", timeout=60)
    assert "usage: nfnet solve" in out and "usage: nfnet rules" in out and out.endswith("False\n")


def test_the_summary_names_the_kind_the_unknowns_the_residual_and_what_was_assumed(capsys):
    assert main(["solve", "prices.csv"]) == 0
    out, err = capsys.readouterr()
    x = fit(NUMBERS[:, :2], NUMBERS[:, 2])
    residual = np.linalg.norm(NUMBERS[:, 2] - NUMBERS[:, :2] @ x)
    for words in ("5 × 2, overdetermined", "converged", "least squares", f"Residual  {residual:.6g}"):
        assert words in out
    printed = dict(line.split()[:2] for line in out.splitlines()[-2:])
    assert [float(printed["area"]), float(printed["age"])] == pytest.approx(x, rel=1e-9)
    assert "last column ('price')" in err and "row labels" in err and "target=" not in err


def test_a_wide_system_gets_the_shortest_solution(capsys):
    Path("wide.txt").write_text("1 100 10001\n")
    assert main(["solve", "wide.txt", "--out", "x.csv"]) == 0
    assert "the shortest x that meets every equation" in capsys.readouterr().out
    assert np.loadtxt("x.csv") == pytest.approx([1, 100])


def test_target_columns_and_intercept_choose_the_fit(solve):
    answer = solve("prices.csv", "--target", "area", "--columns", "price", "--intercept")
    assert answer["names"] == ["intercept", "price"]
    assert answer["x"] == pytest.approx(fit(np.c_[np.ones(5), NUMBERS[:, 2]], NUMBERS[:, 0]))


def test_a_last_column_of_text_asks_for_a_target(solve):
    Path("cars.csv").write_text("weight,mpg,model\n2,30,coupe\n3,20,van\n")
    assert "name that with --target" in solve("cars.csv", "--columns", "weight", code=2)["message"]


def test_the_solvers_options_are_obeyed_wherever_they_stand(solve):
    A = np.load("A.npy")
    b = np.load("b.npy")
    answer = solve("A.npy", "--damp", 3, "b.npy", "--preconditioner", "none")
    assert answer["x"] == pytest.approx(np.linalg.solve(A.T @ A + 9 * np.eye(50), A.T @ b))
    assert answer["preconditioner"] == "none"
    loose = solve("A.npy", "b.npy", "--damp", 3, "--preconditioner", "none", "--tol", 0.01)
    assert loose["iterations"] < answer["iterations"]
    assert solve("A.npy", "b.npy", "--rules", "step")["preconditioner"] == "sweep"


def test_the_readers_options_are_obeyed(solve):
    Path("odd.txt").write_bytes("1!2!3\nдлина!2024\n1,250!2,500\n".encode("cp1251"))
    flags = "--skip-rows 1 --header true --delimiter ! --decimal , --encoding cp1251"
    answer = solve("odd.txt", *flags.split())
    assert (answer["names"], answer["x"]) == (["длина"], pytest.approx([2]))
    np.savez("two.npz", first=[[1.0, 2]], second=[[1.0, 3]])
    assert solve("two.npz", "--variable", "second")["x"] == pytest.approx([3])


@pytest.mark.parametrize("name", ["x.csv", "x.npy", "x.mtx"])
def test_the_written_solution_has_every_bit(solve, name):
    answer = solve("A.npy", "b.npy", "--out", name)
    read = {"x.csv": np.loadtxt, "x.npy": np.load, "x.mtx": scipy.io.mmread}[name]
    assert read(name).ravel().tolist() == answer["x"] and answer["out"] == name


def test_a_sparse_complex_system_with_two_right_hand_sides_is_strict_json(solve, capsys):
    A = np.array([[2j, 0, 1], [0, 1, 0], [1, 0, 3]])
    b = np.array([[1, 0], [2, 0], [3j, 0]])
    scipy.io.mmwrite("A.mtx", sparse.coo_array(A))
    np.save("b.npy", b)
    x = solve("A.mtx", "b.npy", "--plot", "curve.svg")["x"]
    assert np.array(x["real"]) + 1j * np.array(x["imag"]) == pytest.approx(np.linalg.solve(A, b))
    assert main(["solve", "A.mtx", "b.npy"]) == 0
    assert "complex, sparse with 5 nonzeros, 2 right-hand sides" in capsys.readouterr().out


def test_an_unconverged_answer_is_kept_under_another_name(solve):
    Path("x.csv").write_text("older")
    flags = "--preconditioner none --max-iter 2 --out x.csv --plot curve.png"
    answer = solve("A.npy", "b.npy", *flags.split(), code=3)
    assert (answer["converged"], answer["status"], answer["out"]) == (False, "max_iter", "x.unconverged.csv")
    assert np.loadtxt("x.unconverged.csv").tolist() == answer["x"]
    assert Path("x.csv").read_text() == "older" and "not from this solve" in answer["notes"][-1]
    assert Path("curve.png").read_bytes().startswith(b"\x89PNG")


def test_an_overflow_is_null_in_json_and_is_not_written(solve):
    Path("huge.csv").write_text("1e-200,1e200\n")
    answer = solve("huge.csv", "--out", "x.csv", code=3)
    assert (answer["status"], answer["x"], answer["out"]) == ("overflow", [None], None)


def test_every_status_has_a_message():
    assert set(result._MESSAGES) == set(nfnet.Status)


@pytest.mark.parametrize("out", ["prices.csv", "link.csv"])
def test_an_input_is_never_overwritten(solve, out):
    Path("link.csv").symlink_to("prices.csv")
    assert "is an input" in solve("prices.csv", "--out", out, code=2)["message"]
    assert Path("prices.csv").read_text() == TABLE


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("", "MATRIX"),
        ("missing.csv", "cannot be opened"),
        ("prices.csv --target cost", "--target takes one of"),
        ("prices.csv b.npy", "the matrix has 5 rows"),
        ("prices.csv --tol nan", "--tol"),
        ("prices.csv --max-iter 1.5", "whole number"),
        ("prices.csv --max-bytes 10", "raise --max-bytes"),
        ("prices.csv --assume positive_definite", "try --assume full_rank"),
        ("prices.csv --rules none.json", "no such file"),
        ("prices.csv --trust-rules step", "step rules go in --rules"),
        ("prices.csv --rules step --preconditioner factor", "no use for --rules"),
        ("prices.csv --out x.txt", ".csv, .npy or .mtx"),
        ("prices.csv --out absent/x.csv", "does not exist"),
        ("prices.csv --plot curve.doc", ".png, .svg or .pdf"),
    ],
)
def test_bad_input_exits_with_2_and_says_why(solve, arguments, words):
    answer = solve(*arguments.split(), code=2)
    assert answer["status"] == "bad_input" and words in answer["message"]


def test_a_robust_fit_lists_the_spoiled_row_first_with_its_line_and_label(capsys):
    t = np.arange(30.0)
    y = 1 + 2 * t + 0.01 * np.random.default_rng(0).normal(size=30) + 50 * (t == 7)
    Path("line.csv").write_text("day,t,y\n" + "".join(f"d{i},{t[i]},{y[i]}\n" for i in range(30)))
    assert main(["solve", "line.csv", "--intercept", "--robust", "--out", "x.npy"]) == 0
    listed = capsys.readouterr().out.split("residual\n")[1]
    assert listed.split()[:4] == ["8", "9", "d7", "0.000"]
    assert np.load("x.npy") == pytest.approx([1, 2], abs=0.02)


def test_a_robust_solve_with_no_spare_equations_says_so(solve):
    Path("square.csv").write_text("2,1,3\n1,3,4\n")
    assert "no spare equations" in solve("square.csv", "--robust")["notes"][-1]


def test_names_from_files_stay_text(capsys):
    name = "$\\oops$\x1b[2J.csv"
    Path(name).write_text("=red\x1b[31m\u202e,y\n1,2\n2,4\n", encoding="utf-8")
    assert main(["solve", name, "--plot", "curve.svg", "--out", "x.csv"]) == 0
    out, err = capsys.readouterr()
    assert "=red\\x1b[31m" in out and (out + err).replace("\n", "").isprintable()
    assert Path("x.csv").read_text(encoding="utf-8").splitlines()[1].startswith("\"'=red")


def test_long_work_reports_on_standard_error(monkeypatch, capsys):
    monkeypatch.setattr(waiting, "_LOG_EVERY", 0.0)
    asked = threading.Event()
    assert waiting.wait_for(lambda: asked.wait(30), lambda: asked.set() or "step 5")
    out, err = capsys.readouterr()
    assert out == "" and err.startswith("nfnet: step 5 [")


@pytest.mark.skipif(os.name != "posix", reason="sends a POSIX signal")
def test_ctrl_c_ends_a_call_that_never_returns_to_python():
    code = (
        "import hashlib, signal, sys, nfnet.cli, nfnet.cli.solve_files as solving\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "def endless(*arguments, **options):\n"
        "    print('busy', file=sys.stderr, flush=True)\n"
        "    hashlib.pbkdf2_hmac('sha512', b'', b'', 2**31 - 1)\n"
        "solving.solve = endless\n"
        "sys.exit(nfnet.cli.main('solve A.npy b.npy --json --out x.csv'.split()))"
    )
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", code], **pipes) as process:
        try:
            assert "busy\n" in process.stderr
            process.send_signal(signal.SIGINT)
            out, err = process.communicate(timeout=60)
        finally:
            process.kill()
    assert (process.returncode, json.loads(out)["status"]) == (130, "interrupted")
    assert "Traceback" not in err and not Path("x.csv").exists()


def test_public_tables_agree_with_numpy(data, solve):
    paths = [*data.glob("tables/*.csv"), *data.glob("outliers/*.csv")]
    assert paths
    for path in paths:
        first = path.read_text().splitlines()[0].split(",")
        table = np.genfromtxt(path, delimiter=",", skip_header=first[0][0].isalpha())
        table = table[:, first[0] == "rownames" :]
        flags = []
        if first[-1] == "name":  # a column of text
            assert "--columns" in solve(path, code=2)["message"]
            table = table[:, :-1]
            flags = ["--columns", ",".join(first[1:-2]), "--target", first[-2]]
        expected = fit(np.c_[np.ones(len(table)), table[:, :-1]], table[:, -1])
        assert solve(path, "--intercept", *flags)["x"] == pytest.approx(expected, rel=1e-8), path.name
