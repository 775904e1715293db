"""These helpers take the gradients of a seeded loss through a layer, or through a graph of it."""

import torch
from systems import normal, trace


def loss_of(x):
    return (x * normal(*x.shape, dtype=x.dtype, seed=3)).real.sum()


def recorded(layer, how, *example):
    if how == "export":
        return torch.export.export(layer, example).module()
    if how == "trace":
        return trace(layer, example)
    torch.compiler.reset()
    return layer if how == "eager" else torch.compile(layer, fullgraph=True, backend="aot_eager")


def gradients(function, *inputs):
    inputs = [each.clone().requires_grad_() for each in inputs]
    return torch.autograd.grad(loss_of(function(*inputs)), inputs)
