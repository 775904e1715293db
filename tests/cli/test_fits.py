"""What `nfnet solve` says of a table's fit, against the textbook's formulas."""

import csv
import json
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.optimize
import scipy.stats

from nfnet.cli import main, solve_files

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(40, 2))
KINDS = RANDOM.choice(["ash", "oak", "pine"], 40)
Y = 5 + X @ [2, -1] + (KINDS == "oak") + 0.3 * RANDOM.normal(size=40)
A = np.c_[np.ones(40), X]


@pytest.fixture(autouse=True)
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = zip(range(40), *X.T, KINDS, 2 * X[:, 0], Y, strict=True)
    Path("t.csv").write_text(
        "site,u,v,kind,twice,y\n" + "".join("=s" + ",".join(map(str, row)) + "\n" for row in rows)
    )


@pytest.fixture
def fit(capsys):
    def run(*arguments):
        assert main(["solve", "t.csv", "--json", *arguments]) == 0
        return json.loads(capsys.readouterr().out)

    return run


def test_errors_intervals_and_r_squared(fit, capsys):
    x, (squares,), *_ = np.linalg.lstsq(A, Y)
    errors = np.sqrt(squares / 37 * np.linalg.inv(A.T @ A).diagonal())
    found = fit("--exclude", "kind,twice", "--intercept")["fit"]
    assert (found["rows"], found["rank"], found["degrees_of_freedom"]) == (40, 3, 37)
    assert found["standard_errors"] == pytest.approx(errors) and found["noise"] == pytest.approx(
        (squares / 37) ** 0.5
    )
    assert (
        pytest.approx(np.array(scipy.stats.t.interval(0.95, 37, x, errors))) == np.array(found["intervals"]).T
    )
    assert found["r_squared"] == pytest.approx(1 - squares / 40 / Y.var())
    main(["solve", "t.csv", "--columns", "u,v", "--intercept"])
    out = capsys.readouterr().out
    assert f"R² {found['r_squared']:.4f} on 40 rows" in out and f"{errors[2]:.4g}" in out.splitlines()[-1]


def test_a_repeated_list_adds_up(fit):
    assert fit("--exclude", "kind", "--exclude", "twice")["names"] == ["u", "v"]


def test_dependent_columns_are_named_and_a_missing_intercept_is_noted(fit):
    answer = fit("--exclude", "kind")
    notes = " ".join(answer["notes"])
    assert "'u', 'twice' depend on each other" in notes and "--intercept adds" in notes
    assert [each is None for each in answer["fit"]["standard_errors"]] == [True, False, True]


@pytest.mark.parametrize("intercept", [False, True])
def test_a_category_gets_a_coefficient_for_each_value(fit, intercept):
    answer = fit("--exclude", "twice", "--categorical", "kind", *["--intercept"] * intercept)
    values = ["ash", "oak", "pine"][intercept:]
    design = np.c_[A[:, 1 - intercept :], KINDS[:, None] == values]
    assert answer["names"][2 + intercept :] == [f"kind={value}" for value in values]
    assert answer["x"] == pytest.approx(np.linalg.lstsq(design, Y)[0]) and "no intercept" not in " ".join(
        answer["notes"]
    )


def test_nonnegative_leaves_the_intercept_free(fit):
    answer = fit("--columns", "u,v", "--intercept", "--nonnegative")
    assert answer["x"] == pytest.approx(scipy.optimize.lsq_linear(A, Y, ([-np.inf, 0, 0], np.inf), "bvls").x)
    assert answer["fit"]["standard_errors"] is None and 0 < answer["fit"]["r_squared"] < 1


def test_residuals_and_the_plot_follow_the_rows_that_were_kept(fit):
    Path("t.csv").write_text(Path("t.csv").read_text().replace(str(Y[1]), "NA").replace(str(Y[5]), "99"))
    options = "--columns u,v --intercept --robust --drop-missing --residuals r.csv --plot p.png"
    answer = fit(*options.split())
    rows = list(csv.DictReader(Path("r.csv").read_text().splitlines()))
    assert answer["fit"]["rows"] == len(rows) == 39 and "dropped 1 of 40" in " ".join(answer["notes"])
    assert [rows[4][key] for key in ("row", "line", "label", "observed")] == ["6", "7", "'=s5", "99.0"]
    assert float(rows[4]["trust"]) < 1e-3 and float(rows[4]["fitted"]) == pytest.approx(A[5] @ answer["x"])
    assert float(rows[4]["residual"]) == 99 - float(rows[4]["fitted"]) and plt.imread("p.png").shape[1] > 1000


@pytest.mark.parametrize(("bad", "warned"), [(3, False), (14, True)])
def test_a_robust_fit_gives_r_squared_over_all_rows_and_warns_if_a_third_are_distrusted(capsys, bad, warned):
    y = A @ [5, 2, -1] + 0.1 * np.cos(np.arange(40)) + 50 * (-1) ** np.arange(40) * (np.arange(40) < bad)
    np.savetxt("r.csv", np.c_[X, y], delimiter=",", header="u,v,y", comments="")
    main(["solve", "r.csv", "--intercept", "--robust", "--json"])
    answer = json.loads(capsys.readouterr().out)
    squares = (y - A @ answer["x"]) ** 2
    trust = answer["trust"]
    overall = 1 - squares.mean() / y.var()
    weighted = 1 - np.average(squares, weights=trust) / np.cov(y, aweights=trust, ddof=0)
    assert answer["fit"]["r_squared_all_rows"] == pytest.approx(overall)
    assert answer["fit"]["r_squared"] == pytest.approx(weighted)
    main(["solve", "r.csv", "--intercept", "--robust"])
    out, err = capsys.readouterr()
    assert f"R² {overall:.4f} on all 40 rows; {weighted:.4f} with each row weighted" in out
    assert (f"warning: {bad} of 40 rows are distrusted" in err) == warned


def test_a_loose_tolerance_neither_changes_nor_hides_the_errors(fit, capsys):
    options = ["--columns", "u,v", "--intercept"]
    loose = [*options, "--tol", "0.5", "--preconditioner", "none"]
    errors = fit(*options)["fit"]["standard_errors"]
    assert fit(*loose)["fit"]["standard_errors"] == pytest.approx(errors)
    main(["solve", "t.csv", *loose])
    assert f"{errors[2]:.4g}" in capsys.readouterr().out


@pytest.mark.parametrize(("size", "code"), [("2GB", 0), ("1.5 MiB", 0), ("1kB", 2), ("1e6", 0), ("much", 2)])
def test_the_size_limit_takes_units(size, code):
    assert main(["solve", "t.csv", "--columns", "u", "--max-bytes", size]) == code


def test_running_out_of_memory_ends_the_command_with_the_cause(monkeypatch, capsys):
    monkeypatch.setattr(solve_files, "read_system", lambda *_, **__: bytearray(2**60))
    assert main(["solve", "t.csv"]) == 2 and "out of memory" in capsys.readouterr().err


def test_r_squared_does_not_overflow(fit):
    np.savetxt("t.csv", np.c_[X, 1e200 * Y], delimiter=",")
    squares = np.linalg.lstsq(A, Y)[1][0]
    assert fit("--intercept")["fit"]["r_squared"] == pytest.approx(1 - squares / (40 * Y.var()))


def test_a_coefficient_held_at_zero_uses_up_no_degree_of_freedom(fit):
    answer = fit("--columns", "u,v", "--intercept", "--nonnegative")
    assert answer["x"][2] == 0
    assert answer["fit"]["degrees_of_freedom"] == 38


def test_a_fit_that_is_exact_but_for_rounding_says_so(capsys):
    np.savetxt("t.csv", np.c_[X, X @ [0.1, 0.7]], delimiter=",")
    assert main(["solve", "t.csv"]) == 0
    assert "Solution  meets every equation" in capsys.readouterr().out
