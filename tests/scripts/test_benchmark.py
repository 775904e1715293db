"""The benchmark script says what is wrong with its set-up. Its figures are not tested."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = Path(__file__).parents[2] / "scripts/benchmark.py"


def benchmark(folder, *arguments, **variables):
    environment = os.environ | {"NFNET_DATA": ""} | variables
    command = [sys.executable, SCRIPT, "--quick", *arguments]
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, check=False)


@pytest.mark.parametrize(
    ("arguments", "variables", "message"),
    [(["--plot", "absent/plot.png"], {}, "no folder absent"), ([], {"NFNET_DATA": "."}, "no references.npz")],
)
def test_a_wrong_path_is_refused_before_anything_is_measured(tmp_path, arguments, variables, message):
    result = benchmark(tmp_path, *arguments, **variables)
    assert (result.returncode, result.stdout) == (2, "")
    assert message in result.stderr


def test_a_missing_peer_skips_only_its_own_section(tmp_path):
    (tmp_path / "torch_sla.py").write_text("raise ModuleNotFoundError(name='torch_sla')")
    result = benchmark(tmp_path, "gradients", "public", "--plot", "plot.png", PYTHONPATH=str(tmp_path))
    assert result.returncode == 1
    for message in (
        "Quick run",
        'torch_sla is missing. Run pip install ".[bench]"',
        "set NFNET_DATA",
        "not drawn",
    ):
        assert message in result.stdout
