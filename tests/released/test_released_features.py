"""The features that the first release did not have also open as they were saved, with the same results."""

import pickle
from pathlib import Path

import pytest
import torch
from pin import steps_with
from pin_features import (
    answer_and_gradients,
    closure_for,
    described,
    later_layers,
    optimizer_with_rules,
    programs,
    system_for,
)

import nfnet
from nfnet import solve  # noqa: F401  The import registers the operators that a saved program calls.

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/multilevel"))
CLOSE = {"rtol": 1e-9, "atol": 1e-11}


def unpickled(path):
    return pickle.loads(path.read_bytes())


@pytest.mark.parametrize("name", later_layers())
def test_a_pickled_layer_and_its_state_dict_give_the_same_x(folder, expected, name):
    fresh = later_layers()[name]
    fresh.load_state_dict(torch.load(folder / f"{name}.pt"))
    for layer in (unpickled(folder / f"{name}.pickle"), fresh):
        with torch.no_grad():
            x = layer(*system_for(name, expected["A"], expected["b"]))
        torch.testing.assert_close(x, expected[name], **CLOSE)


def test_a_pickled_layer_keeps_what_its_trust_knew(folder, expected):
    solution = unpickled(folder / "trust.pickle").solve(expected["A"], expected["b"])
    assert solution.trust[:3].tolist() == [1, 1, 1]
    assert solution.trust[4] < 0.01
    assert solution.trust[5] == solution.trust[4]  # Only the first of this group is an outlier.
    assert solution.statistics.rank == 5


@pytest.mark.parametrize("name", ["dense", "damped", "robust", "sparse"])
def test_a_pickled_solution_keeps_its_route_and_statistics(folder, expected, name):
    found = described(unpickled(folder / f"statistics_{name}.pickle"))
    saved = expected[f"statistics_{name}"]
    assert found["route"] == saved["route"]
    assert saved["route"] != []
    torch.testing.assert_close(found["figures"], saved["figures"], **CLOSE)


def test_a_pickled_system_gives_the_same_x(folder, expected):
    x = unpickled(folder / "system.pickle").solve(expected["b"]).x
    torch.testing.assert_close(x, expected["system"], **CLOSE)


@pytest.mark.parametrize("pickled", [False, True])
def test_an_optimizer_with_rules_goes_on_from_its_saved_state(folder, expected, pickled):
    if pickled:
        optimizer = unpickled(folder / "optimizer_rules.pickle")
        (point,) = optimizer.param_groups[0]["params"]
    else:
        point, optimizer, _ = optimizer_with_rules()
        saved = torch.load(folder / "optimizer_rules.pt")
        point.data.copy_(saved["x"])
        optimizer.load_state_dict(saved["state"])
    for _ in range(5):
        optimizer.step(closure_for(point))
    torch.testing.assert_close(point.detach(), expected["optimizer_rules"], **CLOSE)


def test_multilevel_rules_give_the_same_steps(folder, expected):
    rules = nfnet.NeuroFuzzyNetwork.load(folder / "multilevel/rules.json").requires_grad_(False)
    torch.testing.assert_close(steps_with(rules), expected["multilevel_rules"], **CLOSE)
    other = nfnet.NeuroFuzzySolver(preconditioner="multilevel").network
    assert not torch.allclose(steps_with(other), expected["multilevel_rules"], **CLOSE)


def test_a_multilevel_checkpoint_resumes_to_the_same_rules(folder, expected, resumed_rules):
    rules = resumed_rules(folder / "multilevel")
    torch.testing.assert_close(rules, expected["multilevel_resumed"], rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("name", programs())
def test_an_exported_program_gives_the_same_x_and_gradients(folder, expected, name):
    if torch.__version__ < expected["torch"].partition("+")[0]:
        pytest.skip("torch does not open the programs of its later versions")
    program = torch.export.load(folder / f"{name}.pt2").module()
    found = answer_and_gradients(program, expected["A"], expected["b"])
    torch.testing.assert_close(found, expected[f"program_{name}"], **CLOSE)
