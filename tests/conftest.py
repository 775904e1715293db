"""These fixtures and settings serve the tests of every folder."""

import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from systems import LAYOUTS, PRECONDITIONERS, as_layout

import nfnet

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data():
    """The folder of public data that NFNET_DATA names."""
    folder = os.environ.get("NFNET_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("NFNET_DATA does not name the folder of public data")
    return Path(folder).resolve()


@pytest.fixture
def save(tmp_path):
    def save(content, name="table.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save


@pytest.fixture(params=[(layout, name) for layout in LAYOUTS for name in PRECONDITIONERS], ids="-".join)
def solve_each_way(request):
    """`nfnet.solve` for a dense A, which runs the test once for every layout and preconditioner."""
    layout, name = request.param
    return lambda A, b, **options: nfnet.solve(as_layout(A, layout), b, preconditioner=name, **options)
