"""What multilevel rules read, and what they conclude: a gain, by which a neutral weight is multiplied."""

import torch
from torch import Tensor

from nfnet.errors import InputError
from nfnet.fuzzy import NeuroFuzzyNetwork
from nfnet.kernels.level_constants import LARGEST_SCORE, NEUTRAL, OF_LINKS, OF_UNKNOWNS

#: These features are the same for all the unknowns or links that are weighted at once.
SHARED_FEATURES = ("part", "level")
FEATURES = (*SHARED_FEATURES, *OF_UNKNOWNS, *OF_LINKS)


def is_multilevel(network: object) -> bool:
    """Return whether this is a network of multilevel rules, which is known by the name of its output."""
    return isinstance(network, NeuroFuzzyNetwork) and network.output.casefold() == "gain"


def feature_places(network: NeuroFuzzyNetwork) -> list[int]:
    """Return where each of the network's inputs is in `FEATURES`. Raise an error for other kinds of rules."""
    if not is_multilevel(network) or network.link != "exp":
        raise InputError(
            f"network gives {network.output!r} through link={network.link!r}, but multilevel rules give "
            '"gain" through link="exp": train them with preconditioner="multilevel", '
            'or use step rules with "sweep"'
        )
    if not set(network.inputs) <= set(FEATURES):
        raise InputError(
            f"network reads {', '.join(network.inputs)}, but a gain can depend only on {', '.join(FEATURES)}"
        )
    return [FEATURES.index(name) for name in network.inputs]


def level_feature(depth: int) -> float:
    """Return the feature `level`, which is 0 for N itself and 1 for all the smaller matrices."""
    return float(depth > 0)


def weights(network: NeuroFuzzyNetwork | None, part: int, depth: int, features: Tensor) -> Tensor:
    """Return the part's neutral weight times the gain, for each row of `features`.

    A row has the features of an unknown, and then those of a link if the part is LINK.
    """
    count = len(features)
    if network is None:
        return features.new_full((count,), NEUTRAL[part])
    parts = features.new_full((count, 1), part)
    levels = features.new_full((count, 1), level_feature(depth))
    known = torch.cat([parts, levels, features], 1)
    padded = torch.nn.functional.pad(known, (0, len(FEATURES) - known.shape[1]))
    inputs = torch.stack([padded[:, place] for place in feature_places(network)], 1)
    score = network.score(inputs).nan_to_num()
    return NEUTRAL[part] * score.clamp(-LARGEST_SCORE, LARGEST_SCORE).exp()
