"""A network's flags, `mask` and `frozen`, are buffers that outlast loading and weight averaging."""

import pytest
import torch
from averages import AVERAGES, averaged
from systems import error, normal
from torch.optim import swa_utils

from nfnet import NeuroFuzzyNetwork, NeuroFuzzySolver


def marked_network(seed=0):
    """A network whose buffers all differ from those of a new one."""
    torch.manual_seed(seed)
    network = NeuroFuzzyNetwork(4, 3)
    network.c.data.normal_()
    network.mask[seed, 2] = False
    network.frozen[seed] = True
    network.high[seed] = 0.25
    return network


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


def test_the_flags_are_buffers_under_the_names_of_the_state_dict():
    layer = NeuroFuzzySolver(steps=2).double()
    A = normal(6, 3)
    b = normal(6)
    assert {name for name, _ in layer.named_buffers()} <= layer.state_dict().keys()
    assert layer.network.get_buffer("frozen").dtype == torch.bool
    assert torch.equal(
        torch.func.functional_call(layer, layer.state_dict(), (A, b), strict=True), layer(A, b)
    )
