"""A layer or a network whose weights and buffers are averaged gives what the model itself gives."""

import copy
import math
import pickle
from pathlib import Path

import pytest
import torch
from systems import error, normal
from torch import nn
from torch.optim import swa_utils

from nfnet import InputError, NeuroFuzzyNetwork, NeuroFuzzySolver

RULES = "IF row_sum is small THEN weight is 1.5 [frozen]\nIF pivot is large THEN weight is 0.5"
RELEASED = Path(__file__).parents[1] / "released/7f06d74"
AVERAGES = {
    "default": {},
    "ema": {"avg_fn": swa_utils.get_ema_avg_fn(0.9)},
    "multi ema": {"multi_avg_fn": swa_utils.get_ema_multi_avg_fn(0.9)},
    "multi swa": {"multi_avg_fn": swa_utils.get_swa_multi_avg_fn()},
}
LAYERS = {
    "converged": lambda: NeuroFuzzySolver(torch.tensor(0.1)),
    "steps": lambda: NeuroFuzzySolver(steps=2),
    "cgls": lambda: NeuroFuzzySolver(steps=2, method="cgls"),
    "robust": lambda: NeuroFuzzySolver(robust=True),
    "multilevel": lambda: NeuroFuzzySolver(steps=2, preconditioner="multilevel"),
    "own rules": lambda: NeuroFuzzySolver(steps=2, network=NeuroFuzzyNetwork.from_rules(RULES)),
    "infinite bounds": lambda: NeuroFuzzySolver(
        bounds=(torch.tensor([-math.inf, 2, 0, -math.inf]), torch.tensor([0.5, math.inf, math.inf, 9]))
    ),
    "integers": lambda: NeuroFuzzySolver(
        torch.tensor(3), regularizer=torch.arange(4), bounds=(torch.arange(4), torch.tensor(2**40 + 1))
    ),
    "bools": lambda: NeuroFuzzySolver(regularizer=torch.arange(4) > 1, bounds=(None, torch.arange(4) > 0)),
}


def system():
    A = normal(30, 4)
    b = A.sum(1) + 0.01 * normal(30, seed=1)
    b[4] += 9
    return A, b


def marked_network(seed=0):
    """A network whose buffers all differ from those of a new one."""
    torch.manual_seed(seed)
    network = NeuroFuzzyNetwork(4, 3)
    network.c.data.normal_()
    network.mask[seed, 2] = False
    network.frozen[seed] = True
    network.high[seed] = 0.25
    return network


def averaged(model, updates=4, **options):
    average = swa_utils.AveragedModel(model, use_buffers=True, **options)
    for _ in range(updates):
        average.update_parameters(model)
    return average.module


@pytest.mark.parametrize("average", AVERAGES)
def test_an_averaged_network_keeps_its_output_its_words_and_its_file(average):
    network = marked_network()
    mean = averaged(network, **AVERAGES[average])
    x = normal(50, 4)
    assert error(mean(x), network(x).detach()) < 1e-6
    assert mean.describe() == network.describe()
    torch.testing.assert_close(mean.state_dict(), network.state_dict())
    torch.testing.assert_close(NeuroFuzzyNetwork.from_dict(mean.to_dict()).state_dict(), network.state_dict())


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.float16, torch.bfloat16])
def test_flags_outlast_a_long_average_in_any_dtype(dtype):
    network = marked_network().to(dtype)
    mean = averaged(network, 100, avg_fn=swa_utils.get_ema_avg_fn(0.9999))
    assert mean.frozen.tolist() == [True, False, False]
    assert (~mean.mask).nonzero().tolist() == [[0, 2]]


@pytest.mark.parametrize("use_buffers", [False, True])
def test_the_average_follows_a_flag_that_is_set_later(use_buffers):
    network = marked_network()
    average = swa_utils.AveragedModel(network, use_buffers=use_buffers)
    average.update_parameters(network)
    network.frozen[1] = True
    average.update_parameters(network)
    average.update_parameters(network)
    assert average.module.frozen.tolist() == [True, True, False]


def test_flags_are_bool_tensors_that_can_be_changed_in_place_or_replaced():
    network = NeuroFuzzyNetwork(2, 2)
    frozen = network.frozen
    network.mask[0][1] = False
    network.load_state_dict(network.state_dict() | {"frozen": torch.tensor([False, True])})
    assert frozen.dtype == torch.bool and frozen.tolist() == [False, True]
    network.frozen = ~frozen
    network(normal(5, 2)).sum().backward()
    assert (network.m.grad != 0).tolist() == [[False, False], [True, True]]
    assert network.state_dict()["firing.mask"].tolist() == [[True, False], [True, True]]


@pytest.mark.parametrize("assign", [False, True])
def test_a_network_built_on_the_meta_device_loads_and_averages(assign):
    network = marked_network()
    with torch.device("meta"):
        empty = NeuroFuzzyNetwork(4, 3)
    if not assign:
        empty.to_empty(device="cpu")
    empty.load_state_dict(network.state_dict(), assign=assign)
    torch.testing.assert_close(averaged(empty.double()).state_dict(), network.double().state_dict())


def test_a_state_dict_with_missing_or_misshapen_flags_is_refused():
    network = marked_network()
    state = network.state_dict() | {"frozen": torch.ones(7, dtype=torch.bool)}
    del state["firing.mask"]
    with pytest.raises(RuntimeError, match=r'(?s)Missing key.*"firing.mask".*size mismatch for frozen'):
        network.load_state_dict(state)


@pytest.mark.parametrize("kind", LAYERS)
def test_an_averaged_layer_gives_the_same_x(kind):
    layer = LAYERS[kind]()
    x = layer(*system()).detach()
    for options in AVERAGES.values():
        mean = averaged(layer, **options)
        assert error(mean(*system()), x) < 1e-6
        torch.testing.assert_close(mean.state_dict(), layer.state_dict())


def test_integer_and_bool_buffers_keep_their_values():
    assert LAYERS["integers"]().upper.item() == 2**40 + 1
    assert LAYERS["bools"]().regularizer.tolist() == [0, 0, 1, 1]


def test_a_bound_that_is_nan_from_the_start_is_refused():
    with pytest.raises(InputError, match="lower is nan"):
        NeuroFuzzySolver(bounds=(torch.tensor([math.nan, 0]), torch.ones(3, 2)))


@pytest.mark.parametrize("name", ["converging", "own_rules", "robust", "steps"])
def test_a_layer_that_an_earlier_release_pickled_can_be_averaged(name):
    layer = pickle.loads((RELEASED / f"{name}.pickle").read_bytes())
    expected = torch.load(RELEASED / "expected.pt")
    for options in AVERAGES.values():
        assert error(averaged(layer, **options)(expected["A"], expected["b"]), expected[name]) < 1e-6
    torch.testing.assert_close(layer.state_dict(), torch.load(RELEASED / f"{name}.pt"), rtol=0, atol=0)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("callback", "arguments"),
    [("WeightAveraging", ()), ("EMAWeightAveraging", ()), ("StochasticWeightAveraging", (0.1, 1))],
)
def test_lightnings_callbacks_leave_the_same_x(callback, arguments):
    import lightning

    if not hasattr(lightning.pytorch.callbacks, callback):
        pytest.skip(f"this Lightning has no {callback}")

    class Model(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.weight = nn.Parameter(torch.ones(()))
            self.layers = nn.ModuleList(build() for build in LAYERS.values())

        def training_step(self, batch):
            return self.weight**2

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 0.1)

    model = Model()
    before = copy.deepcopy(model.layers)
    quiet = dict.fromkeys(
        ["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False
    )
    callbacks = [getattr(lightning.pytorch.callbacks, callback)(*arguments)]
    lightning.Trainer(accelerator="cpu", max_epochs=3, callbacks=callbacks, **quiet).fit(model, range(2))
    for layer, original in zip(model.layers, before, strict=True):
        assert error(layer(*system()), original(*system())) < 1e-6


def test_the_flags_are_buffers_under_the_names_of_the_state_dict():
    layer = NeuroFuzzySolver(steps=2).double()
    A, b = normal(6, 3), normal(6)
    assert {name for name, _ in layer.named_buffers()} <= layer.state_dict().keys()
    assert layer.network.get_buffer("frozen").dtype == torch.bool
    assert torch.equal(
        torch.func.functional_call(layer, layer.state_dict(), (A, b), strict=True), layer(A, b)
    )
