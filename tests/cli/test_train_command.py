import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest

from nfnet.cli import main
from nfnet.training.config.files import load_config, save_config
from nfnet.training.data.given_system import load_system
from nfnet.training.modules.step_weights import StepWeights

ROOT = Path(__file__).parents[2]
SYSTEM = "system:\n  matrix: [[2, 1], [1, 3]]\n  rhs: [1, 2]\n"


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def config(text, encoding="utf-8", **overrides):
    Path("mine.yaml").write_bytes(text.encode(encoding))
    return load_config("mine.yaml", overrides)


def test_the_script_logs_in_its_own_checkout_from_any_folder_and_prints_a_line_an_epoch(tmp_path):
    script = tmp_path / "checkout/scripts/train.py"
    script.parent.mkdir(parents=True)
    shutil.copy(ROOT / "scripts/train.py", script)
    command = [sys.executable, script, "--config", "example3.yaml", "--training.epochs=2"]
    done = subprocess.run(command, capture_output=True, encoding="utf-8")
    assert done.returncode == 0
    assert [line.split()[:2] for line in done.stderr.splitlines()] == [["epoch", "1"], ["epoch", "2"]]
    for words in ("underdetermined", "-0.1885, 0.0443", "Residual", "Steps", "logs/example3/version_0"):
        assert words in done.stdout
    assert np.loadtxt("checkout/logs/example3/version_0/solution.csv").shape == (9,)
    assert not Path("logs").exists()


@pytest.mark.parametrize("arguments", [["--help"], ["train", "--help"]])
def test_help_does_not_load_torch(arguments):
    code = f"import sys, nfnet.cli\ntry: nfnet.cli.main({arguments})\nfinally: print('torch' in sys.modules)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, encoding="utf-8", check=True)
    assert "usage: nfnet" in done.stdout and done.stdout.endswith("False\n")


def test_a_run_that_is_cut_short_says_so_and_writes_no_solution(capsys):
    arguments = ["--config", "example3", "--training.epochs", "0", "--solver.max_iter", "1", "--logs", "out"]
    assert main(["train", *arguments]) == 3
    assert "not converged: the step limit" in capsys.readouterr().out
    assert [path.name for path in Path("out/example3/version_0").glob("*.csv")] == ["unconverged.csv"]


def test_ctrl_c_in_training_ends_with_one_line(monkeypatch, capsys):
    def interrupt(self, sample):
        raise KeyboardInterrupt

    monkeypatch.setattr(StepWeights, "training_step", interrupt)
    assert main(["train", "--config", "example3"]) == 130
    assert capsys.readouterr().err == "nfnet: error: interrupted\n"


@pytest.mark.parametrize(
    ("text", "arguments", "words"),
    [
        (SYSTEM, ["--config", "absent.yaml"], "no config 'absent.yaml'"),
        (SYSTEM + "solver: {toll: 1}", [], "did you mean solver.tol?"),
        (SYSTEM + "tol: 1e-8", [], "did you mean solver.tol?"),
        (SYSTEM, ["--training.epoch", "3"], "did you mean training.epochs?"),
        (SYSTEM, ["--solver.tol", "tight"], "give a number"),
        (SYSTEM, ["--solver.tol", "-1e-8"], "at least 0"),
        (SYSTEM, ["--training.epochs", "2.5"], "a whole number"),
        (SYSTEM, ["--seed", "null"], "a whole number"),
        (SYSTEM, ["--training.optimizer", "sgd"], "backpropagation or adam"),
        (SYSTEM, ["--network.inputs", "[colour]"], "choose from"),
        (SYSTEM, ["--seed"], "no value"),
        (SYSTEM, ["stray"], "unexpected"),
        (SYSTEM, ["--name", "../up"], "plain name"),
        (SYSTEM, ["--logs", "mine.yaml"], "cannot be written"),
        (SYSTEM, ["--system.matrix", "[[1, 2], [3]]"], "row 2 has length 1"),
        (SYSTEM, ["--system.matrix", "[[1, 2], [3, .nan]]"], "row 2, column 2"),
        (SYSTEM, ["--system.matrix", "[1, 2]"], "list of rows"),
        (SYSTEM, ["--system.matrix", "absent.mtx"], "absent.mtx"),
        (SYSTEM, ["--system.rhs", "[1, 2, 3]"], "has 2 rows"),
        (SYSTEM, ["--system.matrix", "[[1], [2]]", "--solver.assume", "positive_definite"], "square"),
        (SYSTEM + "version: 99\nnew: 1", [], "upgrade nfnet"),
        (SYSTEM + "seed: 1\nseed: 2", [], "line 5, column 1: 'seed' is given twice"),
        (SYSTEM + "solver: 3", [], "give it keys"),
        ("system: {matrix: [&a [1], *a]}", [], "aliases"),
        ("system: !!python/object/apply:print [1]", [], "line 1"),
        ("system: [1, 2", [], "line 1"),
        ("seed: 1", [], "system.matrix is missing"),
        ("", [], "holds no keys"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_no_run(capsys, text, arguments, words):
    Path("mine.yaml").write_text(text)
    assert main(["train", "--config", "mine.yaml", *arguments]) == 2
    out, err = capsys.readouterr()
    assert out == "" and err.count("\n") == 1 and words in err
    assert not Path("logs").exists()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_numbers_are_read_as_people_write_them(encoding):
    text = (
        "system:\r\n  matrix: [[1.0D+03, \u22122], [010, 1e-1]]\r\n  rhs: [1, 2j]\r\nsolver: {tol: 1e-8}\r\n"
    )
    read = config(text, encoding)
    system = load_system(read.system)
    assert read.solver.tol == 1e-8
    assert system.A.tolist() == [[1000, -2], [10, 0.1]] and system.b.tolist() == [1, 2j]


def test_paths_are_relative_to_the_config_or_on_the_command_line_to_the_working_folder():
    Path("inner").mkdir()
    Path("inner/A.csv").write_text("1;2,5\n3;4\n")
    Path("b.csv").write_text("5\n6\n")
    Path("inner/mine.yaml").write_text("system: {matrix: A.csv, rhs: [0, 0]}")
    system = load_system(load_config("inner/mine.yaml", {"system.rhs": "b.csv"}).system)
    assert system.A.tolist() == [[1, 2.5], [3, 4]] and system.b.tolist() == [5, 6]


def test_a_readers_advice_names_the_configs_keys():
    Path("table.csv").write_text("t,y\n1,2\n2,5\n")
    system = load_system(config("system: {matrix: table.csv, intercept: true}").system)
    assert system.A.tolist() == [[1, 1], [1, 2]] and "system.target picks another" in system.notes[0]


def test_a_saved_config_has_a_version_and_reads_back_the_same():
    first = config(SYSTEM, name="1e3", **{"solver.tol": "1e-9", "system.delimiter": ","})
    save_config(first, Path("saved.yaml"))
    assert Path("saved.yaml").read_text().startswith("version: 1\n")
    assert load_config("saved.yaml", {}) == first


def test_the_wheel_lists_every_package_and_the_examples():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    files = [path for suffix in ("py", "json") for path in (ROOT / "nfnet").rglob(f"*.{suffix}")]
    assert set(listed) == {".".join(path.parent.relative_to(ROOT).parts) for path in files} | {
        "nfnet.configs"
    }


def test_a_redirected_run_prints_its_epochs_and_resumes_from_its_folder_alone(tmp_path, capsys):
    small = ["--family.side", "8", "--family.validation_side", "8", "--family.count", "2"]
    assert main(["train", "--config", "diffusion", *small, "--training.epochs", "1"], tmp_path) == 0
    assert capsys.readouterr().err.startswith("epoch 1 of 1: loss")
    assert (
        main(["train", "--resume", str(tmp_path / "diffusion/version_0"), "--training.epochs", "2"], tmp_path)
        == 0
    )
    out, err = capsys.readouterr()
    assert "resumed after 1" in out and err.startswith("epoch 2 of 2: loss")
    keys = (tmp_path / "diffusion/version_1/hparams.yaml").read_text()
    assert "learning_rate" in keys and not any(word in keys for word in ("eta_c", "None", "timeout"))


def test_a_quoted_column_name_stays_a_name():
    system = config("system: {matrix: t.csv, columns: ['2019', 2], exclude: ['010']}").system
    assert (system.columns, system.exclude) == (["2019", 2], ["010"])
