"""The wheel works in a new environment, which borrows this one's dependencies and needs no network."""

import json
import os
import shutil
import site
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[2]


def call(*command, folder):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, timeout=600)
    assert done.returncode == 0, (done.stdout + done.stderr).decode(errors="replace")
    return done.stdout.decode(errors="replace")


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """The new environment's paths."""
    folder = tmp_path_factory.mktemp("install")
    source = folder / "source"
    home = folder / "environment"
    for name in ("nfnet", "configs"):  # a copy, since building leaves files behind
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    pip = (sys.executable, "-m", "pip", "--disable-pip-version-check")
    call(*pip, "wheel", "--no-deps", "--no-index", "--no-build-isolation", source, folder=folder)
    shutil.rmtree(source)
    venv.create(home, symlinks=os.name == "posix")
    names = sysconfig.get_paths("venv", vars={"base": home, "platbase": home})
    paths = {name: Path(path) for name, path in names.items()}
    python = shutil.which("python", path=paths["scripts"])
    call(*pip, "--python", python, "install", "--no-deps", "--no-index", *folder.glob("*.whl"), folder=folder)
    # Python reads no .pth file in a folder that is added so, which keeps the editable install out of sight.
    (paths["purelib"] / "dependencies.pth").write_text("\n".join(site.getsitepackages()))
    found = call(python, "-c", "import nfnet; print(nfnet.__file__)", folder=folder)
    assert Path(found.strip()).resolve().is_relative_to(home.resolve())
    return paths


def test_the_wheel_holds_every_module_config_and_rule_file(installed):
    package = installed["purelib"] / "nfnet"
    wanted = [path.relative_to(ROOT / "nfnet") for path in (ROOT / "nfnet").rglob("*.py")]
    wanted += [path.relative_to(ROOT) for path in (ROOT / "configs").rglob("*.yaml")]
    wanted += ["py.typed", *(f"rules/{name}.json" for name in ("step", "multilevel", "optimizer", "trust"))]
    assert [name for name in wanted if not (package / name).is_file()] == []


def test_the_installed_command_solves_with_the_shipped_rules(installed, tmp_path):
    (tmp_path / "line.csv").write_text("t,y\n" + "".join(f"{t},{2 * t + 90 * (t == 4)}\n" for t in range(20)))
    out = call(installed["scripts"] / "nfnet", "solve", "line.csv", "--robust", "--json", folder=tmp_path)
    assert json.loads(out)["x"] == pytest.approx([2])


def test_the_installed_command_trains_on_a_shipped_config(installed, tmp_path):
    arguments = ("train", "--config", "example3.yaml", "--training.epochs=2")
    call(installed["scripts"] / "nfnet", *arguments, folder=tmp_path)
    x = np.loadtxt(tmp_path / "logs/example3/version_0/solution.csv")
    assert x[:3] == pytest.approx([-0.1885, 0.0443, -0.1064], abs=5e-5)
