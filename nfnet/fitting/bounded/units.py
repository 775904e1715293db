"""Changing a bounded problem's units by powers of two, so that no square overflows and no digit changes."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from nfnet.arguments.layout import Arguments
from nfnet.autodiff.ordinary import apply_weights
from nfnet.solver.algebra.arithmetic import norm
from nfnet.solver.algebra.scaling import NEAR_ONE, overall_scale


class Scaled(NamedTuple):
    """A problem without weights whose A, b and x are of moderate size."""

    arguments: Arguments
    #: The user's x and b are these times the scaled ones.
    x_unit: Tensor | float
    b_unit: Tensor | float


def in_moderate_units(arguments: Arguments) -> Scaled:
    """Apply the weights, divide the equations by the size of A, and then b and x by the size of x."""
    matrix, b = apply_weights(arguments)
    weighted = replace(arguments, matrix=matrix, b=b, weights=None)
    of_unit_matrix, matrix_unit = _divide_equations(weighted)
    scaled, x_unit = _divide_unknowns(of_unit_matrix)
    return Scaled(arguments=scaled, x_unit=x_unit, b_unit=matrix_unit * x_unit)


def _divide_equations(arguments: Arguments) -> tuple[Arguments, Tensor | float]:
    matrix = arguments.matrix
    damp = arguments.damp
    size = matrix.largest() if damp is None else torch.maximum(matrix.largest(), damp)
    unit = overall_scale(size, NEAR_ONE)
    if unit is None:
        return arguments, 1.0
    damp = None if damp is None else damp / unit
    return replace(arguments, matrix=matrix.scaled(1 / unit), b=arguments.b / unit, damp=damp), unit


def _divide_unknowns(arguments: Arguments) -> tuple[Arguments, Tensor | float]:
    """For an A of size 1, x is as large as b, or as the box's distance from zero."""
    assert arguments.bounds is not None
    lower, upper = arguments.bounds
    b = arguments.b
    b_size = norm(b)
    if overall_scale(b_size, NEAR_ONE) is not None:
        b_size = b.abs().amax(1, keepdim=True)  # The squares in the norm may have been out of range.
    distance = torch.maximum(lower, -upper).amax(1, keepdim=True)
    unit = overall_scale(torch.maximum(b_size, distance), NEAR_ONE)
    if unit is None:
        return arguments, 1.0
    guess = None if arguments.guess is None else arguments.guess / unit
    return replace(arguments, b=b / unit, guess=guess, bounds=(lower / unit, upper / unit)), unit
