import numpy as np
import pytest
import scipy.io
import torch
from scipy import sparse
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import nfnet
from nfnet.training.config.files import load_config
from nfnet.training.data.given_system import load_system
from nfnet.training.evaluation import best_answer
from nfnet.training.modules.metrics import LogResidual
from nfnet.training.reporting import board
from nfnet.training.runs.system import run_system

PAPER_STEPS = {"example1": 3, "example2": 4, "example3": 4, "example4": 2}
BRIEF = {"training.epochs": 3}


def train(logs, name, overrides=None):
    config = load_config(str(name), {key: str(value) for key, value in (overrides or {}).items()})
    return run_system(config, load_system(config.system), logs)


def train_on(folder, A, b, overrides=BRIEF):
    scipy.io.mmwrite(folder / "A.mtx", A)
    np.save(folder / "b.npy", b)
    (folder / "mine.yaml").write_text("system: {matrix: A.mtx, rhs: b.npy}")
    return train(folder, folder / "mine.yaml", overrides)


def written(report):
    return nfnet.io.read(report.folder / "solution.csv").numpy()


def rules(report):
    return nfnet.NeuroFuzzyNetwork.load(report.folder / "rules.json")


def error_after(report, steps, network):
    A = report.system.A
    b = report.system.b
    x = nfnet.solve(A, b, network=network, preconditioner="diagonal", max_iter=steps, on_failure="ignore").x
    return np.abs(x.numpy() - np.linalg.pinv(A) @ b).max()


def events(folder):
    return EventAccumulator(str(folder), size_guidance={"histograms": 0}).Reload()


def grid(side):
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    return sparse.kronsum(line, line).tocsr()


@pytest.fixture(autouse=True)
def no_membership_figure(monkeypatch):
    """It takes most of a brief run's time. The runs of `examples`, which start earlier, still draw it."""
    monkeypatch.setattr(board, "log_rules", lambda *_: None)


@pytest.fixture(scope="module")
def examples(tmp_path_factory):
    logs = tmp_path_factory.mktemp("logs")
    return {name: train(logs, name) for name in PAPER_STEPS}


@pytest.mark.parametrize("name", PAPER_STEPS)
def test_an_example_reaches_the_svds_solution_within_the_papers_steps(examples, name):
    report = examples[name]
    assert report.converged and "FuzzyPolakRibiere" in report.answer.method
    assert np.abs(written(report) - np.linalg.pinv(report.system.A) @ report.system.b).max() < 1e-8
    assert error_after(report, PAPER_STEPS[name], rules(report)) < 5e-5
    assert report.answer.four_decimals <= PAPER_STEPS[name]


@pytest.mark.parametrize("name", ["example3", "example4"])
def test_without_training_the_papers_steps_are_not_enough(examples, name):
    assert error_after(examples[name], PAPER_STEPS[name], None) > 1e-3


def test_adam_trains_too(tmp_path):
    report = train(tmp_path, "example3", {"training.optimizer": "adam", "seed": 1})
    assert error_after(report, 4, rules(report)) < 5e-5


def test_each_of_the_papers_rates_moves_only_its_own_parameter(tmp_path):
    start = rules(train(tmp_path, "example3", {"training.epochs": 0}))
    end = rules(train(tmp_path, "example3", {"training.epochs": 15, "training.eta_m": 0}))
    assert torch.equal(start.m, end.m)
    assert not torch.equal(start.c, end.c) and not torch.equal(start.sigma, end.sigma)


def test_the_resolved_config_repeats_the_run_and_another_seed_does_not(tmp_path):
    state = torch.get_rng_state()
    first = train(tmp_path, "example4", {"training.epochs": 10, "seed": 5})
    again = train(tmp_path, first.folder / "config.yaml")
    other = train(tmp_path, first.folder / "config.yaml", {"seed": 6})
    assert [report.folder for report in (first, again)] == [
        tmp_path / f"example4/version_{k}" for k in (0, 1)
    ]
    assert rules(first).to_dict() == rules(again).to_dict()
    assert rules(again).to_dict() != rules(other).to_dict()
    assert np.array_equal(written(first), written(again))
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(
    ("A", "b"),
    [
        ([[1, 2], [2, 4], [3, 6]], [1, 2, 3]),
        ([[1, 1, 0], [10, 10, 0]], [1, 0]),
        ([[1, -1, 0], [-1, 2, -1], [0, -1, 1]], [1, 0, 0]),
        ([[1, 2], [2, 1]], [1, -1]),
        ([[1, 1], [1, 2], [1, 3]], [[1, 0], [0, 0], [4, 0]]),
        ([[1 + 1j, 2], [3, 4j], [1, 1]], [1j, 2, 3]),
        ([[0, 0], [0, 0]], [1, 2]),
        ([[1, 2], [3, 4]], [0, 0]),
        ([[1e150, 2e150], [3e150, 4e150]], [1e200, 0]),
    ],
    ids=[
        "rank-one",
        "wide-inconsistent",
        "singular",
        "indefinite",
        "two-columns",
        "complex",
        "zero-A",
        "zero-b",
        "huge",
    ],
)
def test_an_awkward_system_gets_the_pseudo_inverses_answer(tmp_path, A, b):
    A = np.array(A) * 1.0
    b = np.array(b) * 1.0
    report = train_on(tmp_path, A, b)
    expected = np.linalg.pinv(A) @ b
    assert report.converged
    np.testing.assert_allclose(written(report), expected, rtol=0, atol=1e-10 * np.abs(expected).max())


def test_a_long_sparse_solve_takes_no_steps_under_lightning_and_gains_from_training(tmp_path, monkeypatch):
    monkeypatch.setattr(best_answer, "Solving", None)
    A = grid(116)
    x = np.random.default_rng(0).normal(size=A.shape[0])
    report = train_on(tmp_path, A, A @ x + 1, {"training.epochs": 5, "solver.tol": 1e-10})
    np.testing.assert_allclose(written(report), x + sparse.linalg.spsolve(A, np.ones_like(x)), atol=1e-6)
    assert report.comparison.steps("trained network") < report.comparison.steps("untrained network")


@pytest.mark.parametrize("rate", [30.0, 1e308])
def test_wild_learning_rates_leave_the_rules_no_worse_than_untrained(tmp_path, rate):
    A = grid(6).toarray() + np.diag(np.arange(36.0))
    rates = {f"training.eta_{name}": rate for name in ("c", "m", "sigma")}
    report = train_on(tmp_path, A, np.ones(36), rates | {"training.epochs": 10, "training.steps": 1})
    trained = rules(report)
    untrained = rules(report)
    untrained.c.data.zero_()
    steps = [nfnet.solve(A, np.ones(36), network=network).iterations for network in (trained, untrained)]
    assert report.converged and steps[0] <= steps[1]


def test_multilevel_rules_on_a_system_too_small_for_levels_have_nothing_to_learn(tmp_path):
    A = grid(3).toarray()
    report = train_on(tmp_path, A, np.ones(9), {"training.epochs": 1, "solver.preconditioner": "multilevel"})
    np.testing.assert_allclose(written(report), np.linalg.solve(A, np.ones(9)))


def test_rules_that_slow_the_whole_solve_are_not_kept(tmp_path, monkeypatch):
    def spoil(network, *_):
        network.c.data.fill_(3.0)
        return "spoilt"

    monkeypatch.setattr("nfnet.training.runs.system._train", spoil)
    report = train_on(tmp_path, grid(6), np.arange(36.0))
    assert "the untrained rules are kept" in report.training
    assert not rules(report).c.any()


def test_where_weighted_steps_fail_the_answer_still_comes_out_right(tmp_path):
    generator = np.random.default_rng(0)
    U, V = (np.linalg.qr(generator.normal(size=(30, 30)))[0] for _ in range(2))
    A = U * np.logspace(0, -10, 30) @ V
    x = generator.normal(size=30)
    report = train_on(tmp_path, A, A @ x, {"training.epochs": 0, "solver.preconditioner": "diagonal"})
    assert report.converged and '"auto"' in report.answer.method
    np.testing.assert_allclose(written(report), x, atol=1e-4)


@pytest.mark.parametrize("name", ["illc1033", "well1850", "lp_e226"])
def test_a_published_matrix_is_solved_to_seven_digits(tmp_path, data, name):
    matrix = data / "matrices" / f"{name}.mtx.gz"
    rhs = data / "matrices" / f"{name}.rhs.mtx"
    A = scipy.io.mmread(matrix).toarray()
    if not rhs.exists():
        scipy.io.mmwrite(rhs := tmp_path / "b.mtx", np.cos(np.arange(len(A)))[:, None])
    (tmp_path / "real.yaml").write_text(f"system:\n  matrix: {matrix}\n  rhs: {rhs}\n")
    report = train(tmp_path, tmp_path / "real.yaml", BRIEF)
    expected = np.linalg.lstsq(A, scipy.io.mmread(rhs).ravel())[0]
    assert np.linalg.norm(written(report) - expected) < 1e-7 * np.linalg.norm(expected)
    assert bool(report.comparison.least) == (name != "lp_e226")


def test_tensorboard_gets_the_loss_the_parameters_the_pictures_and_the_rules(examples):
    report = examples["example2"]
    logged = events(report.folder)
    losses = [event.value for event in logged.Scalars("2 training/loss by epoch")]
    assert losses[-1] < losses[0] - 2
    assert set(logged.Tags()["histograms"]) == {
        f"2 training/values of {name}" for name in ("c", "m", "sigma")
    }
    assert set(logged.Tags()["images"]) == {"1 convergence/all methods", "3 rules/membership functions"}
    text = logged.Tensors("rules/text_summary")[0].tensor_proto.string_val[0].decode()
    assert text.split() == rules(report).describe().split()
    assert all(line.startswith("    ") for line in text.splitlines())
    assert b"training.eta_sigma" in b"".join(logged.PluginTagToContent("hparams").values())


def test_every_method_shares_one_chart_and_the_splittings_follow_their_formulas(examples):
    report = examples["example2"]
    curves = {
        path.name[2:]: [event.value for event in events(path).Scalars("1 convergence/log10 residual by step")]
        for path in report.folder.iterdir()
        if path.is_dir()
    }
    names = {"trained network", "untrained network", "plain CG", "algorithm as printed"}
    assert set(curves) == names | {"Jacobi", "Gauss-Seidel"}
    assert set(examples["example3"].comparison.curves) == names
    A = report.system.A
    b = report.system.b
    for name, M in (("Jacobi", np.diag(np.diag(A))), ("Gauss-Seidel", np.tril(A))):
        r = np.linalg.matrix_power(np.eye(3) - A @ np.linalg.inv(M), 3) @ b
        assert curves[name][3] == pytest.approx(np.log10(np.linalg.norm(r) / np.linalg.norm(b)), abs=1e-5)


def test_the_metric_averages_the_logarithm_over_columns_and_batches():
    metric = LogResidual()
    metric.update(torch.tensor([[0.3, 0.03], [0.4, 0.04]]), torch.tensor([[3.0, 0.0], [4.0, 5.0]]))
    metric.update(torch.tensor([[1e-6]]), torch.tensor([[1.0]]))
    assert float(metric.compute()) == pytest.approx(-3)
