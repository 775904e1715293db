"""Families from a config: in this process, killed and resumed, and under DDP."""

import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest
import scipy.io
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from nfnet import NeuroFuzzyNetwork
from nfnet.cli import main
from nfnet.training.data.grid_families import generate
from nfnet.training.data.members import Member
from nfnet.training.modules.trust_rules import TrustConfig, train_trust
from nfnet.training.reporting import board

SCRIPT = Path(__file__).parents[2] / "scripts/train.py"
FAMILY = "family: {generate: diffusion, count: 4, side: 12}\nlogs: logs\n"
OPTIONS = ["--config", "mine.yaml", "--training.steps", "4"]
RUN = Path("logs/mine/version_0")


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(board, "log_rules", lambda *_: None)  # the figure takes most of a brief run's time
    Path("mine.yaml").write_text(FAMILY)


@pytest.fixture
def start():
    """Starts the command in a process of its own, which ends with the test."""
    started = []

    def launch(*options, **variables):
        environment = os.environ | {"OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": "lo"} | variables
        command = [sys.executable, SCRIPT, *OPTIONS, *options]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "encoding": "utf-8"}
        started.append(subprocess.Popen(command, env=environment, **pipes))
        return started[-1]

    yield launch
    for process in started:
        process.kill()
        process.wait()


def train(*options):
    return main(["train", *OPTIONS, *map(str, options)])


def rules(version=0):
    return NeuroFuzzyNetwork.load(f"logs/mine/version_{version}/rules.json")


def state(version=0):
    return torch.load(f"logs/mine/version_{version}/checkpoint.pt")["state"]


def wait_for_an_epoch(process):
    while not ((RUN / "checkpoint.pt").exists() and len(state()["progress"]["steps"]) > 1):
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.01)


def test_a_folder_is_trained_on_logged_and_repeated_by_its_resolved_config(capsys):
    Path("mine").mkdir()
    for index, A in enumerate(generate("surface", 3, 12, 0)):
        scipy.io.mmwrite(f"mine/{index}.mtx", A)
    Path("mine.yaml").write_text("family: {folder: mine}")
    assert train("--training.epochs", 2) == 0
    assert "2 to train on, 1 held out" in capsys.readouterr().out
    logged = EventAccumulator(str(RUN)).Reload()
    steps = [event.value for event in logged.Scalars("1 validation/steps by epoch")]
    assert len(steps) == 3 and min(steps) < steps[0] and len(logged.Scalars("2 training/loss by epoch")) == 2
    assert main(["train", "--config", str(RUN / "config.yaml")]) == 0
    assert rules(0).to_dict() == rules(1).to_dict()


def test_a_multilevel_run_logs_its_rivals_curves_and_its_levels_and_resumes():
    options = ["--solver.preconditioner", "multilevel", "--family.side", 24]
    assert train(*options, "--training.epochs", 1) == 0
    logged = {run.name[2:]: EventAccumulator(str(run)).Reload() for run in RUN.iterdir() if run.is_dir()}
    lengths = {name: len(run.Scalars(run.Tags()["scalars"][0])) for name, run in logged.items()}
    assert lengths["Jacobi"] > 4 * max(lengths["trained rules"], lengths["neutral rules"])
    (levels,) = EventAccumulator(str(RUN)).Reload().Tensors("levels/text_summary")
    assert b"operator complexity" in levels.tensor_proto.string_val[0]
    assert train(*options, "--training.epochs", 2, "--resume", RUN) == 0
    assert state(1)["progress"]["steps"][:2] == state(0)["progress"]["steps"]
    assert rules(1).output == "gain" and rules(1).mask.sum(1).max() <= 4


def test_prior_rules_are_trained_unless_frozen_and_a_rule_file_is_trained_on_from():
    prior = "IF pivot is large THEN weight is 0.7\n    IF fill is zero THEN weight is 1.1 [frozen]"
    Path("mine.yaml").write_text(f"{FAMILY}network:\n  rules: 1\n  prior: |\n    {prior}")
    assert train("--training.epochs", 0) == train("--training.epochs", 1) == 0
    assert (
        train(
            "--config",
            "mine.yaml",
            "--training.epochs",
            1,
            "--network",
            "{rules: 0, prior: null, frozen: [1]}",
            "--network.start",
            RUN / "rules.json",
        )
        == 0
    )
    written = rules(0)
    trained = rules(1)
    continued = rules(2)
    assert written.c.exp().tolist() == pytest.approx([0.7, 1.1, 1.0])
    assert (trained.c == written.c).tolist() == [False, True, False]
    assert (continued.c == written.c).tolist() == [True, True, False]
    assert torch.equal(continued.m[:2], written.m[:2]) and torch.equal(continued.sigma[:2], written.sigma[:2])


def test_a_nan_loss_ends_the_command_with_a_message_and_usable_rules(monkeypatch, capsys):
    monkeypatch.setattr(Member, "loss", lambda *_: torch.tensor(torch.nan))
    assert train() == 3
    assert "the loss then became NaN" in capsys.readouterr().out
    assert not rules().c.any()


def test_trust_rules_train_from_their_config():
    options = ["--trust", "{batches: 2, batch_size: 4, epochs: 1}", "--name", "mine"]
    assert main(["train", "--config", "trust_rules", *options]) == 0
    assert rules().to_dict() == train_trust(TrustConfig(batches=2, batch_size=4, epochs=1)).to_dict()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--family.folder", "."], "keep one"),
        (["--system.matrix", "[[1]]"], "keep one"),
        (["--family.generate", "null", "--family.folder", "absent"], "cannot be listed"),
        (["--network.frozen", "[9]"], "from 1 to 6"),
        (["--network.prior", "IF pivot is purple THEN weight is 2"], "'purple' is not a known term"),
        (["--resume", "absent"], "cannot be read"),
    ],
)
def test_a_bad_config_gets_one_line_and_no_run(capsys, options, message):
    assert train(*options) == 2
    assert message in capsys.readouterr().err and not Path("logs").exists()


def test_a_killed_run_resumes_to_the_very_rules_of_an_unbroken_one(start, capsys):
    options = ["--training.epochs", "8"]
    process = start(*options)
    wait_for_an_epoch(process)
    process.kill()
    assert process.wait() == -signal.SIGKILL and not (RUN / "rules.json").exists()
    assert train(*options, "--resume", RUN) == 0
    assert "resumed after" in capsys.readouterr().out
    assert train(*options) == 0
    assert rules(1).to_dict() == rules(2).to_dict() and state(1)["progress"] == state(2)["progress"]


@pytest.mark.parametrize("name", ["sweep", "multilevel"])
def test_two_processes_share_the_training_and_write_one_run(start, name):
    process = start("--training.processes", "2", "--training.epochs", "2", "--solver.preconditioner", name)
    out, err = process.communicate(timeout=300)
    assert process.returncode == 0, err
    assert out.count("Kept") == 1 and list(RUN.parent.iterdir()) == [RUN]
    assert train("--training.epochs", 0, "--solver.preconditioner", name) == 0
    shared = state(0)
    alone = state(1)
    assert shared["optimizer"]["state"][0]["step"] == 8  # each update takes a matrix from each process
    assert min(shared["progress"]["costs"]) < shared["progress"]["costs"][0]
    assert shared["progress"]["steps"][0] == alone["progress"]["steps"][0]


def test_a_dead_rank_ends_the_other_with_an_error_within_the_time_out(start):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free.getsockname()[1]), "WORLD_SIZE": "2"}
    options = ["--training", "{processes: 2, timeout: 30, epochs: 10000, patience: 10000}"]
    first, second = (start(*options, RANK=rank, LOCAL_RANK=rank, GROUP_RANK="0", **address) for rank in "01")
    wait_for_an_epoch(first)
    second.kill()
    err = first.communicate(timeout=30)[1]
    assert first.returncode == 1 and "another process died" in err and "Traceback" not in err
