"""Every code block of the manual runs, and every link leads somewhere."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch
import yaml

from nfnet.cli import main

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BRIEF = ["--training.epochs", "1"]
SMALL_FAMILY = ["--family.side", "8", "--family.validation_side", "8", "--family.count", "2"]
# Commands that other tests run, since they take long or need several processes.
ELSEWHERE = {
    "python scripts/examples/": "scripts/test_examples.py",
    "torchrun --nproc-per-node 2 scripts/examples/": "scripts/test_sharded_example.py",
}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def pages_with(language):
    return pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, language)], ids=lambda p: p.name)


@pytest.fixture
def files(tmp_path, monkeypatch):
    """A working folder that has only what a fresh checkout has."""
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "docs/data", "docs/data")


@pages_with("python")
def test_python_blocks(page, files):
    torch.manual_seed(0)
    namespace = {}
    for block in blocks(page, "python"):
        exec(compile(block, str(page), "exec"), namespace)


@pages_with("yaml")
def test_config_blocks(page, files):
    for block in blocks(page, "yaml"):
        config = yaml.safe_load(block)
        if "system" not in config:
            config["family"] = {"generate": "diffusion", "side": 8, "count": 2} | config.get("family", {})
        Path("block.yaml").write_text(yaml.safe_dump(config))
        assert main(["train", "--config", "block.yaml", *BRIEF]) == 0


@pages_with("sh")
def test_command_blocks(page, files):
    for line in "".join(blocks(page, "sh")).replace("\\\n", "").splitlines():
        words = shlex.split(line, comments=True)
        test = next((test for start, test in ELSEWHERE.items() if line.startswith(start)), None)
        if test:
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
        elif "--config" in words:  # `nfnet train` by any of its names
            options = words[words.index("--config") :] + BRIEF + SMALL_FAMILY * ("diffusion" in words)
            assert main(["train", *options]) == 0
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
