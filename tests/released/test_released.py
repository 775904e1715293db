"""What earlier releases saved still opens and gives the same results, and their interface still stands."""

import json
import pickle
from pathlib import Path

import pytest
import torch
from pin import interface, layers, optimizers

import nfnet

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/expected.pt"))


def test_every_release_is_pinned():
    assert {"7f06d74", "ad62602"} <= {folder.name for folder in RELEASES}


@pytest.mark.parametrize("name", layers())
def test_a_pickled_layer_and_its_state_dict_give_the_same_x(folder, expected, name):
    fresh = layers()[name]
    fresh.load_state_dict(torch.load(folder / f"{name}.pt"))
    for layer in (pickle.loads((folder / f"{name}.pickle").read_bytes()), fresh):
        b = expected["b"].clone().requires_grad_()
        x = layer(expected["A"], b)
        torch.testing.assert_close(x, expected[name], rtol=1e-9, atol=1e-11)
        assert torch.autograd.grad(x.sum(), b)[0].isfinite().all()
        assert "NeuroFuzzySolver" in repr(layer)


def test_a_pickled_solution_opens_whole(folder, expected):
    solution = pickle.loads((folder / "solution.pickle").read_bytes())
    fields = expected["solution"]
    assert solution.preconditioner == fields.pop("preconditioner")
    torch.testing.assert_close({name: getattr(solution, name) for name in fields}, fields)
    assert solution.status.tolist() == [nfnet.Status.CONVERGED] * 2 and "2 of 2" in repr(solution)
    assert len(solution.route) == (0 if folder.name == "7f06d74" else 1)


@pytest.mark.parametrize("name", ["loss", "tall", "wide", "definite"])
def test_an_optimizer_goes_on_from_its_saved_state(folder, expected, name):
    x, optimizer, step = optimizers(expected["A"], expected["b"])[name]
    saved = torch.load(folder / f"optimizer_{name}.pt")
    x.data.copy_(saved["x"])
    optimizer.load_state_dict(saved["state"])
    step()
    step()
    torch.testing.assert_close(x.detach(), expected[f"optimizer_{name}"], rtol=1e-9, atol=1e-11)


def test_a_rule_file_gives_the_same_weights(folder, expected):
    network = nfnet.NeuroFuzzyNetwork.load(folder / "rules.json")
    torch.testing.assert_close(network(expected["A"]).detach(), expected["rules"])


def test_a_saved_config_resumes_its_checkpoint_to_the_same_rules(folder, expected, resumed_rules):
    torch.testing.assert_close(resumed_rules(folder), expected["resumed"], rtol=1e-5, atol=1e-6)


def test_the_public_interface_only_grows(folder):
    old = json.loads((folder / "interface.json").read_text())
    new = interface()
    for owner, names in old["names"].items():
        assert set(names) <= set(new["names"][owner]), owner
    for name, parameters in old["signatures"].items():
        now = new["signatures"][name]
        positional = [p for p in parameters if p[1].startswith("POSITIONAL")]
        assert now[: len(positional)] == positional and all(p in now for p in parameters), name
        assert all("_empty" not in p[2] for p in now if p not in parameters), f"{name} requires more"
