"""A layer whose weights and buffers are averaged gives what the layer itself gives."""

import copy
import math
import pickle
from pathlib import Path

import pytest
import torch
from averages import AVERAGES, averaged
from systems import error, normal
from torch import nn

from nfnet import NeuroFuzzyNetwork, NeuroFuzzySolver

RULES = "IF row_sum is small THEN weight is 1.5 [frozen]\nIF pivot is large THEN weight is 0.5"
RELEASED = Path(__file__).parents[1] / "released/7f06d74"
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
