"""Matrices and rules for the tests of the multilevel preconditioner."""

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import torch
from systems import differences, normal, random_sparse

from nfnet import NeuroFuzzyNetwork
from nfnet.solver.preconditioners.multilevel.rules import FEATURES
from nfnet.training.data import mesh_kinds
from nfnet.training.data.grid_families import weighted_square


def random_rules(seed, size=0.3):
    """Return rules that read every feature, have slopes, and have seen only part of each range."""
    torch.manual_seed(seed)
    network = NeuroFuzzyNetwork(FEATURES, 6, output="gain", link="exp", first_order=True)
    network.requires_grad_(False)
    network.c.normal_(0, size)
    network.slopes.normal_(0, size / 3)
    network.m.uniform_(0, 1)
    network.sigma.uniform_(0.5, 2)
    network.mask.bernoulli_(0.5)
    network.low.fill_(0.0)
    network.high.uniform_(0.7, 1)
    network.high[0].fill_(2.8)
    return network


def laplacian(side, seed=0):
    G = differences(side)
    return weighted_square(G, np.exp(np.random.default_rng(seed).standard_normal(G.shape[0])))


def random_graph(n):
    W = abs(random_sparse(n, n, 4))
    return scipy.sparse.csr_array(scipy.sparse.diags_array((W + W.T).sum(1) + 1e-3) - W - W.T)


MATRICES = {
    "definite": lambda: laplacian(37) + 1e-3 * scipy.sparse.eye_array(37**2),
    "reversed links": lambda: mesh_kinds.triangles(np.random.default_rng(0), 35),
    "tall": lambda: scipy.sparse.diags_array(normal(1740).exp().numpy()) @ differences(30),
    "random graph": lambda: random_graph(2000),
    "no groups": lambda: random_graph(500) + 1e3 * scipy.sparse.eye_array(500),
}
