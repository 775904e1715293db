import pytest

from nfnet.solver.bounded import search


@pytest.fixture(params=["compiled", "projected"])
def start(request, monkeypatch):
    if request.param == "projected":
        monkeypatch.setattr(search, "MOST_UNKNOWNS", 0)
        monkeypatch.setattr(search, "LARGEST_TABLE", 0)
