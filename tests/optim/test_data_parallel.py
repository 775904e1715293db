"""The optimizer on two ranks, against one process that has all the data."""

import math
import warnings

import pytest
import torch
import torch.distributed as dist
from ranks import Ranks
from systems import error, normal
from torch import nn
from torch.nn.parallel import DistributedDataParallel

import nfnet
from nfnet import FuzzyPolakRibiere, InputError
from nfnet.optim import StopReason

STEPS = 8
X = normal(40, 4) * torch.tensor([1.0, 3, 10, 30])
Y = normal(40, 1, seed=1) + 3 * (torch.arange(40)[:, None] % 2)  # The ranks' halves have different minima.


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    with Ranks(tmp_path_factory.mktemp("ranks")) as pair:
        yield pair


def new_model(dtype=torch.float64):
    torch.manual_seed(0)
    return nn.Linear(4, 1, dtype=dtype)


def loss_of(model, rank=None, dtype=torch.float64):
    rows = slice(None) if rank is None else slice(rank, None, 2)
    return (1 + (model(X[rows].to(dtype)) - Y[rows].to(dtype)) ** 2).sqrt().mean()


def position(model):
    return nn.utils.parameters_to_vector(model.parameters()).tolist()


def run(optimizer, function, steps=STEPS):
    """The loss before each step."""

    def closure():
        loss = function()
        loss.backward()
        return loss

    losses = []
    while len(losses) < steps and optimizer.reason is None:
        losses.append(float(optimizer.step(closure)))
    return losses


def one_process(rank=None):
    model = new_model()
    losses = run(FuzzyPolakRibiere(model.parameters()), lambda: loss_of(model, rank))
    return losses + position(model)


def assert_same_path(replies, expected):
    assert replies[0] == replies[1]
    assert replies[0] == pytest.approx(expected, rel=1e-9)


def replicated(rank, kind):
    model = new_model()
    optimizer = FuzzyPolakRibiere(model.parameters())
    options = {
        "subgroup": lambda: {"process_group": dist.new_group([0, 1])},
        "bucket views": lambda: {"gradient_as_bucket_view": True, "find_unused_parameters": True},
    }
    wrapper = DistributedDataParallel(model, **options.get(kind, dict)())

    def already_averaged():
        loss = loss_of(wrapper, rank)
        total = loss.detach().clone()
        dist.all_reduce(total)
        return loss - loss.detach() + total / 2

    def accumulated():
        with wrapper.no_sync():
            first = loss_of(wrapper, rank) / 2
            first.backward()
        return first.detach() + loss_of(wrapper, rank) / 2

    functions = {
        "averaged": already_averaged,
        "accumulated": accumulated,
        "forward": lambda: loss_of(wrapper.forward, rank),
    }
    return run(optimizer, functions.get(kind, lambda: loss_of(wrapper, rank))) + position(model)


@pytest.mark.parametrize("kind", ["plain", "subgroup", "bucket views", "averaged", "accumulated", "forward"])
def test_replicas_take_the_path_of_one_process(ranks, kind):
    assert_same_path(ranks.run(replicated, kind), one_process())


def to_the_end(rank):
    wrapper = DistributedDataParallel(new_model(torch.float32))
    optimizer = FuzzyPolakRibiere(wrapper.parameters())
    run(optimizer, lambda: loss_of(wrapper, rank, torch.float32), 200)
    return optimizer.reason, position(wrapper)


def test_replicas_stop_together_at_the_minimum(ranks):
    first, second = ranks.run(to_the_end)
    model = new_model()
    run(FuzzyPolakRibiere(model.parameters()), lambda: loss_of(model), 200)
    assert first == second
    assert first == (StopReason.CONVERGED, pytest.approx(position(model), abs=1e-5))


def under_lightning(rank, automatic):
    import lightning
    from lightning.pytorch.plugins.environments import LightningEnvironment

    class RunningRanks(LightningEnvironment):
        creates_processes_externally = True

        def local_rank(self):
            return rank

    class Problem(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.model = new_model()
            self.automatic_optimization = automatic

        def closure(self):
            loss = loss_of(self.model, rank)
            self.manual_backward(loss)
            return loss

        def training_step(self, batch):
            if automatic:
                return loss_of(self.model, rank)
            self.optimizers().step(self.closure)
            return None

        def configure_optimizers(self):
            return FuzzyPolakRibiere(self.parameters())

    quiet = dict.fromkeys(
        ["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False
    )
    problem = Problem()
    with warnings.catch_warnings(action="ignore"):
        lightning.Trainer(
            accelerator="cpu", devices=2, strategy="ddp", plugins=RunningRanks(), max_epochs=1, **quiet
        ).fit(problem, range(STEPS))
    return position(problem)


@pytest.mark.parametrize("automatic", [True, False])
def test_lightnings_replicas_take_the_path_of_one_process(ranks, automatic):
    assert_same_path(ranks.run(under_lightning, automatic), one_process()[STEPS:])


def apart(rank, kind):
    model = new_model()
    group = [dist.new_group([0]), dist.new_group([1])][rank] if kind == "groups of one" else None
    wrapper = DistributedDataParallel(new_model() if kind == "another model" else model, process_group=group)
    optimizer = FuzzyPolakRibiere(model.parameters())
    if kind == "first rank alone" and rank:
        return one_process(rank)
    if kind == "no_sync":
        with wrapper.no_sync():
            return run(optimizer, lambda: loss_of(wrapper, rank)) + position(model)
    return run(optimizer, lambda: loss_of(model if group is None else wrapper, rank)) + position(model)


@pytest.mark.parametrize("kind", ["another model", "first rank alone", "no_sync", "groups of one"])
def test_ranks_that_share_no_gradient_keep_their_own_paths(ranks, kind):
    for rank, reply in enumerate(ranks.run(apart, kind)):
        assert reply == pytest.approx(one_process(rank), rel=1e-9)


def sharded(rank, A, b, cut):
    rows = slice(cut, None) if rank else slice(cut)
    x = A.new_ones(A.shape[1])
    optimizer = FuzzyPolakRibiere([x], system=(nfnet.Sharded(A[rows], timeout=10), b[rows]))
    while optimizer.reason is None:
        optimizer.step()
    return optimizer.reason, x.tolist()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("m", "cut", "factor"), [(30, 10, 8), (30, 10, 0), (30, 0, 1), (5, 2, 8), (3, 2, 8)])
def test_a_sharded_system_is_solved_however_its_ranks_differ(ranks, m, cut, factor, dtype):
    A = normal(m, 5)
    b = normal(m, seed=1)
    b[cut:] *= factor
    for reason, x in ranks.run(sharded, A.to(dtype), b.to(dtype), cut):
        assert reason is StopReason.CONVERGED
        assert error(A.new_tensor(x), A.pinverse() @ b) < 1e-4


def with_nan(rank, bad_call):
    wrapper = DistributedDataParallel(new_model())
    optimizer = FuzzyPolakRibiere(wrapper.parameters())
    calls = iter(range(10_000))
    run(
        optimizer,
        lambda: loss_of(wrapper, rank) + (math.nan if (next(calls), rank) == (bad_call, 1) else 0),
        200,
    )
    return optimizer.reason, position(wrapper)


@pytest.mark.parametrize(("bad_call", "reason"), [(0, StopReason.NOT_FINITE), (1, StopReason.CONVERGED)])
def test_all_ranks_see_a_nan_on_one(ranks, bad_call, reason):
    first, second = ranks.run(with_nan, bad_call)
    assert first == second and first[0] is reason


def resumed(rank, loading_ranks):
    wrapper = DistributedDataParallel(new_model())
    first = FuzzyPolakRibiere(wrapper.parameters())
    losses = run(first, lambda: loss_of(wrapper, rank), 3)
    second = FuzzyPolakRibiere(wrapper.parameters())
    if rank in loading_ranks:
        second.load_state_dict(first.state_dict())
    return losses + run(second, lambda: loss_of(wrapper, rank), STEPS - 3) + position(wrapper)


def test_replicas_resume_from_a_state_dict(ranks):
    assert_same_path(ranks.run(resumed, (0, 1)), one_process())


def misused(rank, kind, message):
    wrapper = DistributedDataParallel(new_model())
    outside = torch.ones((), dtype=torch.float64, requires_grad=True)
    optimizer = FuzzyPolakRibiere([*wrapper.parameters(), outside])
    with pytest.raises(InputError, match=message):
        if kind == "one rank resumes":
            resumed(rank, (0,))
        elif kind == "a parameter outside":
            run(optimizer, lambda: outside**2 * loss_of(wrapper, rank))
        elif kind == "one rank moves":
            wrapper.module.bias.data += rank
            run(optimizer, lambda: loss_of(wrapper, rank))
        elif kind == "join":
            with wrapper.join():
                run(optimizer, lambda: loss_of(wrapper, rank))
        else:
            optimizer.step(lambda: loss_of(wrapper, rank).backward())
    dist.barrier()  # The group is still usable.


@pytest.mark.parametrize(
    ("kind", "message"),
    [
        ("one rank resumes", "differ in the optimizer's state"),
        ("a parameter outside", "differ in the gradient"),
        ("one rank moves", "differ in the parameters"),
        ("join", r"without join\(\)"),
        ("no loss", "return the loss"),
    ],
)
def test_misuse_is_explained_on_all_ranks(ranks, kind, message):
    ranks.run(misused, kind, message)


def after_the_broadcast(rank):
    network = nfnet.NeuroFuzzyNetwork(4, 2)
    network.frozen[rank] = True
    network.mask[rank, 0] = False
    DistributedDataParallel(network)
    return network.frozen.tolist(), network.mask[:, 0].tolist()


def test_every_rank_gets_the_flags_of_the_first_ranks_rules(ranks):
    assert ranks.run(after_the_broadcast) == [([True, False], [False, True])] * 2
