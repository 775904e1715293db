"""Every code block of the manual runs, and every link leads somewhere."""

import gzip
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch
import yaml
from systems import differences

from nfnet.cli import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BRIEF = ["--training.epochs", "1"]
SMALL_FAMILY = ["--family.side", "8", "--family.validation_side", "8", "--family.count", "2"]
# Commands that other tests run, since they take long or need several processes.
ELSEWHERE = {
    "python scripts/examples/": "scripts/test_examples.py",
    "torchrun --nproc-per-node 2 scripts/examples/": "scripts/test_sharded_jobs.py",
}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def pages_with(language):
    return pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, language)], ids=lambda p: p.name)


@pytest.fixture
def files(tmp_path, monkeypatch):
    """A working folder with the files that the manual takes for the reader's own."""
    monkeypatch.chdir(tmp_path)
    for folder in ("data", "matrices"):
        Path(folder).mkdir()
    A, rng = np.array([[4.0, 1], [1, 3], [0, 2]]), np.random.default_rng(0)
    for name, values in [("A.mtx", A), ("b.mtx", np.ones((3, 1)))]:
        scipy.io.mmwrite(name, values)
    Path("data/A.mtx.gz").write_bytes(gzip.compress(Path("A.mtx").read_bytes()))
    for side in (5, 6, 7):
        G = differences(side)[:, 1:]
        scipy.io.mmwrite(f"matrices/{side}.mtx", G.T @ G)
    np.savetxt("stackloss.csv", rng.standard_normal((21, 4)), delimiter=",", header="a,b,c,y", comments="")
    Path("mine.yaml").write_text("system: {matrix: A.mtx, rhs: b.mtx}")


@pages_with("python")
def test_python_blocks(page, files):
    torch.manual_seed(0)
    namespace = {}
    for block in blocks(page, "python"):
        exec(compile(block, str(page), "exec"), namespace)


@pages_with("yaml")
def test_config_blocks(page, files):
    for block in blocks(page, "yaml"):
        whole = {"system", "family"} & set(yaml.safe_load(block))
        Path("block.yaml").write_text(block if whole else f"{block}family: {{folder: matrices}}\n")
        assert main(["train", "--config", "block.yaml", *BRIEF]) == 0


def train_first(words):
    """Make the runs whose folders a command names."""
    for name in re.findall(r"logs/(\w+)/version_0", " ".join(words)):
        if not Path("logs", name).exists():
            assert main(["train", "--config", name, *BRIEF, *SMALL_FAMILY * (name == "diffusion")]) == 0


@pages_with("sh")
def test_command_blocks(page, files):
    for line in "".join(blocks(page, "sh")).replace("\\\n", "").splitlines():
        words = [word for word in shlex.split(line, comments=True) if not word.startswith("NFNET_DATA=")]
        train_first(words)
        if test := next((test for start, test in ELSEWHERE.items() if line.startswith(start)), None):
            assert Path(words[-1]).name in (ROOT / "tests" / test).read_text(encoding="utf-8")
        elif words == ["scripts/test.sh"]:  # which is what runs this test
            assert "scripts/test.sh" in (ROOT / ".ci/run").read_text()
        elif words[0] == "tensorboard":
            command = [sys.executable, "-m", "tensorboard.main", "--inspect", *words[1:]]
            assert "1 convergence" in subprocess.check_output(command, text=True, timeout=120)
        elif "scripts/benchmark.py" in words:  # the sections that need no peer of the bench extra
            command = [
                sys.executable,
                ROOT / "scripts/benchmark.py",
                "step",
                "columns",
                "--quick",
                "--plot",
                "p.png",
            ]
            environment = os.environ | {"NFNET_DATA": ""}  # a relative path would not hold in this folder
            assert "lsqr" in subprocess.check_output(command, encoding="utf-8", timeout=200, env=environment)
            assert Path("p.png").exists()
        elif "--config" in words:  # `nfnet train` by any of its names, in one process
            options = words[words.index("--config") :] + BRIEF + SMALL_FAMILY * ("diffusion" in words)
            assert main(["train", *options, *["--training.processes", "1"] * (words[0] == "torchrun")]) == 0
        else:
            assert words[0] == "nfnet" and main(words[1:]) == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere_and_every_block_has_a_test(page):
    text = page.read_text(encoding="utf-8")
    assert set(re.findall(r"^```(\w+)", text, re.M)) <= {"python", "yaml", "sh", "text"}
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w\- ]", "", h.lower()).replace(" ", "-") for h in headings]
