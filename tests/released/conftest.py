"""These fixtures open the files that `pin.py` saved, once for each release in a test module's RELEASES."""

import pytest
import torch

from nfnet.cli import main


def pytest_generate_tests(metafunc):
    if "folder" in metafunc.fixturenames:
        metafunc.parametrize("folder", metafunc.module.RELEASES, ids=lambda folder: folder.name)


@pytest.fixture
def expected(folder):
    """The inputs and results that the release saved beside its files."""
    return torch.load(folder / "expected.pt")


@pytest.fixture
def resumed_rules(tmp_path, capsys):
    """A function that resumes a saved run for its second epoch, and returns the rules at its end."""

    def resume(run):
        flags = ["--resume", str(run), "--training.epochs", "2"]
        assert main(["train", "--config", str(run / "config.yaml"), *flags], tmp_path) == 0
        assert "resumed after 1" in capsys.readouterr().out
        return torch.load(tmp_path / "diffusion/version_0/checkpoint.pt")["state"]["rules"]

    return resume
