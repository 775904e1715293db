import os
import pickle

import numpy as np
import pytest
import torch
from scipy import sparse

import nfnet
from nfnet.operators.sparse import Sparse
from nfnet.training import fit
from nfnet.training.data import mixed_kinds
from nfnet.training.data.family_source import hold_out
from nfnet.training.data.grid_families import FAMILIES, generate
from nfnet.training.data.members import Member, uniform_rules
from nfnet.training.modules.family_weights import FamilyWeights

SMALL = generate("diffusion", 3, 12, 0)


def steps(A, network, preconditioner="sweep"):
    b = A @ np.random.default_rng(7).normal(size=A.shape[1])
    solution = nfnet.solve(A, b, tol=1e-8, network=network, preconditioner=preconditioner)
    assert solution.converged
    return int(solution.iterations)


@pytest.fixture
def judged(monkeypatch):
    """The rules at each validation."""
    rules = []
    judge = FamilyWeights._judge

    def record(self):
        rules.append(self.network.to_dict())
        judge(self)

    monkeypatch.setattr(FamilyWeights, "_judge", record)
    return rules


def test_rules_from_small_grids_beat_uniform_weights_on_a_larger_one_without_a_dense_matrix(monkeypatch):
    monkeypatch.setattr(Sparse, "dense", None)
    network = fit(generate("diffusion", 8, 40, 0), "positive_definite", epochs=8)
    A = generate("diffusion", 1, 96, 1)[0]
    assert steps(A, network) < min(steps(A, uniform_rules(v)) for v in (1.0, 1.3, 1.5, 1.7, 1.8, 1.9))
    assert 4 * steps(A, network) < steps(A, None, "diagonal")


def test_a_seed_repeats_the_rules_and_nothing_outside_is_touched(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def outside():
        flags = (
            torch.are_deterministic_algorithms_enabled(),
            torch.get_num_threads(),
            torch.get_default_dtype(),
        )
        return torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), flags, dict(os.environ)

    fit(SMALL, epochs=0)  # libraries set variables as they load
    before = outside()
    first, other = (fit(SMALL, epochs=1, seed=seed).to_dict() for seed in (3, 4))
    with torch.inference_mode():
        again = fit(SMALL, epochs=1, seed=3).to_dict()
    assert first == again
    assert again != other
    assert outside() == before and not list(tmp_path.iterdir())


@pytest.mark.filterwarnings("error:the loss became")
def test_matrices_of_every_kind_train_together():
    random = np.random.default_rng(0)
    tall = random.normal(size=(30, 12))
    matrices = [
        tall,
        torch.from_numpy(tall.T).float().requires_grad_(),
        torch.from_numpy(tall * 1j + tall[::-1]).to_sparse(),
        sparse.coo_matrix(mixed_kinds.flows(random, 20)),
        random.normal(size=(2, 9, 9)) * 1e150,
        [[1, 2], [2, 4], [3, 6]],
        np.zeros((3, 3)),
    ]
    network = fit(matrices, validation=SMALL[0], epochs=1, learning_rate=0.01)
    x = nfnet.solve(tall, np.ones(30), network=network).x
    np.testing.assert_allclose(x, np.linalg.lstsq(tall, np.ones(30))[0], atol=1e-10)
    assert matrices[1].grad is None


def test_a_lone_matrix_is_learned():
    A = generate("surface", 1, 20, 0)[0]
    assert steps(A, fit(A, epochs=2)) < 0.8 * steps(A, uniform_rules(1.0))


def test_held_out_matrices_are_not_trained_on():
    training, validation = hold_out(list(range(10)), None, 0)
    assert len(validation) == 2 and sorted(training + validation) == list(range(10))


def test_rules_that_only_get_worse_are_dropped_and_training_stops_early(monkeypatch, judged):
    loss = Member.loss
    monkeypatch.setattr(Member, "loss", lambda *arguments: -loss(*arguments))
    start = uniform_rules(1.3).double()
    network = fit(SMALL, network=start, epochs=20, patience=2)
    assert len(judged) == 3 and judged[-1] != judged[0]
    assert network.to_dict() == start.to_dict() and network is not start


def test_a_nan_loss_stops_with_a_message_and_keeps_the_last_good_rules(monkeypatch, judged):
    loss = Member.loss
    monkeypatch.setattr(Member, "loss", lambda *given: loss(*given) + (torch.nan if len(judged) > 1 else 0))
    with pytest.warns(RuntimeWarning, match="NaN or infinite in epoch 2.*keeps the rules of epoch 1"):
        network = fit(generate("surface", 3, 16, 0), epochs=5, learning_rate=0.01)
    assert len(judged) == 2 and network.to_dict() == judged[1]


def test_a_checkpoint_that_holds_code_is_refused_and_not_run(tmp_path):
    class Hostile:
        def __reduce__(self):
            return open, (str(tmp_path / "created"), "w")

    torch.save({"format": "nfnet checkpoint", "version": 1, "state": Hostile()}, tmp_path / "archive.pt")
    (tmp_path / "plain.pt").write_bytes(pickle.dumps(Hostile()))
    for name in ("archive.pt", "plain.pt"):
        with pytest.raises(nfnet.InputError, match="not an nfnet checkpoint"):
            fit(SMALL, checkpoint=tmp_path / name)
    assert not (tmp_path / "created").exists()


def test_a_checkpoint_is_refused_if_it_is_cut_short_newer_or_of_another_run(tmp_path):
    path = tmp_path / "run.pt"
    fit(SMALL, epochs=0, checkpoint=path)
    with pytest.raises(nfnet.InputError, match="other matrices"):
        fit(SMALL[:2], checkpoint=path)
    torch.save(torch.load(path) | {"version": 2}, path)
    with pytest.raises(nfnet.InputError, match="upgrade nfnet"):
        fit(SMALL, checkpoint=path)
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(nfnet.InputError, match="damaged"):
        fit(SMALL, checkpoint=path)


def test_a_failed_write_leaves_the_last_checkpoint_whole(tmp_path, monkeypatch):
    path = tmp_path / "run.pt"
    fit(SMALL, epochs=0, checkpoint=path)
    before = path.read_bytes()

    def fill_the_disk(data, file):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(torch, "save", fill_the_disk)
    with pytest.raises(nfnet.InputError, match="No space left"):
        fit(SMALL, epochs=1, checkpoint=path)
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("matrices", "options", "message"),
    [
        ([], {}, "empty"),
        ("folder", {}, "is a path"),
        ([np.eye(2), np.array([[1, np.nan]])], {}, r"matrices\[1\]: A"),
        (nfnet.Operator((2, 2), lambda x: x), {}, "needs the entries"),
        (np.ones((3, 2)), {"assume": "positive_definite"}, "square"),
        (np.eye(2), {"epochs": -1}, "epochs"),
        (np.eye(2), {"preconditioner": "factor"}, "preconditioner"),
        (np.eye(2), {"network": nfnet.NeuroFuzzyNetwork(["leverage"])}, "trust rules go in robust"),
    ],
)
def test_bad_input_is_named(matrices, options, message):
    with pytest.raises(nfnet.InputError, match=message):
        fit(matrices, **options)


@pytest.mark.parametrize("name", FAMILIES)
def test_a_generated_family_is_positive_definite_and_varied(name):
    first, second = (A.toarray() for A in generate(name, 2, 10, 0))
    np.testing.assert_allclose(first, first.T, atol=1e-12)
    assert first.shape == (100, 100) and np.linalg.eigvalsh(first)[0] > 1e-6 and (first != second).any()


def test_the_shipped_rules_gain_on_new_matrices_of_kinds_that_they_were_not_trained_on():
    matrices = mixed_kinds.generate_mix(mixed_kinds.HELD_OUT, 5, 24, 99)
    ratios = [steps(A, None) / steps(A, uniform_rules(1.0)) for A in matrices]
    assert np.prod(ratios) < 1 and max(ratios) <= 1.2


def test_multilevel_rules_learn_to_save_steps_on_a_larger_grid_and_stay_readable(tmp_path):
    matrices = generate("surface", 4, 24, 0)
    options = {"preconditioner": "multilevel", "epochs": 4}
    fit(matrices, "positive_definite", checkpoint=tmp_path / "run.pt", **options).save(
        tmp_path / "rules.json"
    )
    network = nfnet.NeuroFuzzyNetwork.load(tmp_path / "rules.json")
    (A,) = generate("surface", 1, 100, 1)
    trained, neutral = (
        nfnet.solve(A, np.ones(100**2), tol=1e-8, network=rules, preconditioner="multilevel").iterations
        for rules in (network, "neutral")
    )
    assert trained < 0.85 * neutral
    assert network.mask.sum(1).max() <= 4 and (network.slopes != 0).sum(1).max() <= 3
    resumed = fit(matrices, "positive_definite", checkpoint=tmp_path / "run.pt", **options)
    assert torch.equal(resumed.c, network.c)
