import pytest

from nfnet.fitting.bounded import rounds
from nfnet.fitting.bounded import start as first_guess


@pytest.fixture(params=["compiled", "projected", "none"])
def start(request, monkeypatch):
    """Where the first guess comes from. A good one leaves the rounds nothing to do, so one case has none."""
    if request.param != "compiled":
        monkeypatch.setattr(first_guess, "_MOST_UNKNOWNS", 0)
        monkeypatch.setattr(first_guess, "_MOST_COMPILED_ENTRIES", 0)
    if request.param == "none":
        monkeypatch.setattr(first_guess, "_MOST_STEPS", 0)
        monkeypatch.setattr(rounds, "_STEPS_AFTER_RELEASE", 0)
    return request.param
