import pytest

from nfnet.fitting.bounded import search


@pytest.fixture(params=["compiled", "projected", "none"])
def start(request, monkeypatch):
    """Where the first guess comes from. A good one leaves the rounds nothing to do, so one case has none."""
    if request.param != "compiled":
        monkeypatch.setattr(search, "MOST_UNKNOWNS", 0)
        monkeypatch.setattr(search, "LARGEST_TABLE", 0)
    if request.param == "none":
        monkeypatch.setattr(search, "_FIRST_STEPS", 0)
        monkeypatch.setattr(search, "_LATER_STEPS", 0)
    return request.param
