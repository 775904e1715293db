"""These random problems use several options at once. A seed fixes everything about one."""

from dataclasses import dataclass, field

import numpy as np
import torch


@dataclass
class Draw:
    """`tensors` holds A, b and the optional `weights`, `damp`, `regularizer`, `lower` and `upper`.

    They are in double precision, with values that `dtype` holds exactly. The solver gets them in other units:
    there A is `unit_of_A` times as large, and x is `unit_of_x` times as large.
    """

    layout: str
    dtype: torch.dtype
    batch: str
    deficient: bool
    options: dict
    exported: bool
    unit_of_A: float
    unit_of_x: float
    tensors: dict = field(repr=False)

    def uses(self):
        """The words for what this draw asks of the solver."""
        words = {name for name in ("robust", "statistics", "steps") if self.options.get(name)}
        words |= {"cgls"} if self.options.get("method") == "cgls" else set()
        words |= {"sweep"} if self.options.get("preconditioner") == "sweep" else set()
        words |= {"bounds"} if "lower" in self.tensors else set()
        words |= {"complex"} if self.dtype.is_complex else set()
        return words | {self.layout} | set(self.tensors)

    def in_units(self, tensors):
        units = dict.fromkeys(("A", "damp", "regularizer"), self.unit_of_A)
        units |= dict.fromkeys(("lower", "upper"), self.unit_of_x)
        units |= {"b": self.unit_of_A * self.unit_of_x, "weights": 1.0}
        return {name: each * units[name] for name, each in tensors.items()}


class Dice:
    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)

    def chance(self, share):
        return bool(self.rng.random() < share)

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def whole(self, least, most):
        return int(self.rng.integers(least, most + 1))

    def uniform(self, least, most, *shape):
        return torch.from_numpy(np.asarray(self.rng.uniform(least, most, shape)))

    def normal(self, is_complex, *shape):
        values = torch.from_numpy(self.rng.standard_normal((*shape, 2)))
        return torch.view_as_complex(values) if is_complex else values[..., 0]


def draw(seed):
    dice = Dice(seed)
    options = _options(dice)
    bounded = dice.chance(0.2)
    is_complex = dice.chance(0.25)
    single = dice.chance(0.2)
    layout = dice.pick("dense", "dense", "sparse", "operator", "scipy")
    batches = ["none", "none", "of b"]
    batches += ["of A"] if layout in ("dense", "sparse") else []
    batches += [] if "steps" in options else ["columns"]
    batch = dice.pick(*batches)
    deficient = dice.chance(0.3)

    # The reference for bounds tries all 3ⁿ faces. A sparse A of over 10,000 entries takes the kernels.
    may_be_large = not bounded and options.get("steps") != 40
    if may_be_large and layout in ("sparse", "scipy") and dice.chance(0.15):
        m, n = dice.pick((150, 70), (70, 150), (104, 104))
    elif options.get("robust"):
        m = dice.whole(25, 40)
        n = dice.whole(3, 5)
    else:
        m = dice.whole(5, 12)
        n = dice.whole(4, 6 if bounded else 12)
    members = (dice.pick(2, 3),) if batch == "of A" else ()
    A = _matrix(dice, is_complex, members, m, n, deficient)
    tensors = {"A": A, "b": _right_side(dice, A, batch, options.get("robust"))}
    tensors |= _penalties_and_weights(dice, is_complex, members, m, n)
    if bounded:
        tensors["lower"] = dice.uniform(-1, 0, n).masked_fill(dice.uniform(0, 1, n) < 0.2, -torch.inf)
        tensors["upper"] = dice.uniform(0.1, 1, n).masked_fill(dice.uniform(0, 1, n) < 0.2, torch.inf)

    real = torch.float32 if single else torch.float64
    dtype = real.to_complex() if is_complex else real
    rounded = {name: in_precision(each, real).to(each.dtype) for name, each in tensors.items()}
    exported = batch != "columns" and options.get("steps", 0) < 10 and dice.chance(0.1)
    far = 2.0**30 if single else 2.0**300
    unit_of_A = dice.pick(1.0, 1.0, far, 1 / far)
    unit_of_x = dice.pick(1.0, 2.0**20, 2.0**-20)
    return Draw(layout, dtype, batch, deficient, options, exported, unit_of_A, unit_of_x, rounded)


def in_precision(tensor, dtype):
    real = dtype.to_real()
    return tensor.to(real.to_complex() if tensor.is_complex() else real)


def _options(dice):
    options = {name: True for name in ("robust", "statistics") if dice.chance(0.17)}
    if dice.chance(0.25):
        # Two steps are an iterate, and forty end at the solution.
        steps = dice.pick(2, 2, 40)
        ways = [{"method": "cgls"}, {"preconditioner": "none"}]
        ways += [{"preconditioner": "diagonal"}, {"preconditioner": "sweep"}] if steps == 2 else []
        return options | dice.pick(*ways) | {"steps": steps, "network": "neutral"}
    names = "auto", "auto", "auto", "none", "diagonal", "sweep", "multilevel", "factor"
    return options | {"preconditioner": dice.pick(*names)}


def _matrix(dice, is_complex, members, m, n, deficient):
    """Uneven columns and some zeros. A deficient one repeats two rows and two columns, scaled by 2."""
    A = dice.normal(is_complex, *members, m, n) * (dice.uniform(0, 1, m, n) < min(0.85, 12 / n))
    A = (A + 3 * torch.eye(m, n)) * 10 ** dice.uniform(-0.4, 0.4, n)
    if deficient:
        repeats = 1 if min(m, n) < 6 else 2
        A[..., -repeats:] = 2 * A[..., :repeats]
        A[..., -repeats:, :] = -2 * A[..., :repeats, :]
    return A


def _right_side(dice, A, batch, with_outliers):
    m, n = A.shape[-2:]
    count = 3 if batch in ("of b", "columns") else 1
    b = A @ dice.normal(A.is_complex(), n, count) + 0.3 * dice.normal(A.is_complex(), *A.shape[:-2], m, count)
    if with_outliers:
        b[..., 3 : m // 6 + 3, :] += 30
    return {"of b": b.mT, "columns": b}.get(batch, b[..., 0])


def _penalties_and_weights(dice, is_complex, members, m, n):
    tensors = {}
    if dice.chance(0.55):
        weights = 10 ** dice.uniform(-1.5, 1.5, *dice.pick((), members), m)
        if dice.chance(0.6):
            weights[..., dice.rng.choice(m, 1 + m // 8, replace=False)] = 0
        tensors["weights"] = weights
    if dice.chance(0.35):
        tensors["damp"] = 10 ** dice.uniform(-1, 0.5, *dice.pick((), members))
    if dice.chance(0.25):
        diagonal = dice.uniform(0.3, 2, n) * (dice.uniform(0, 1, n) < 0.7)
        tensors["regularizer"] = dice.pick(diagonal, dice.normal(is_complex, dice.whole(1, 4), n))
    return tensors
