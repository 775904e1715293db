"""What multilevel rules read, and what they conclude: a gain, by which a neutral weight is multiplied."""

import torch
from torch import Tensor

from nfnet.errors import InputError
from nfnet.fuzzy import NeuroFuzzyNetwork
from nfnet.kernels.level_constants import LARGEST_SCORE, NEUTRAL, OF_LINKS, OF_UNKNOWNS

#: The first two are the same for a whole level.
FEATURES = ("part", "level", *OF_UNKNOWNS, *OF_LINKS)


def is_multilevel(network: object) -> bool:
    return isinstance(network, NeuroFuzzyNetwork) and network.output.casefold() == "gain"


def feature_places(network: NeuroFuzzyNetwork) -> list[int]:
    """Where in `FEATURES` each of the network's inputs is."""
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
    return float(depth > 0)


def weights(network: NeuroFuzzyNetwork | None, part: int, depth: int, features: Tensor) -> Tensor:
    """From ``(count, features)``, without the first two, and perhaps without those of a link."""
    if network is None:
        return features.new_full((len(features),), NEUTRAL[part])
    fixed = torch.cat(
        [features.new_full((len(features), 1), each) for each in (part, level_feature(depth))], 1
    )
    padded = torch.nn.functional.pad(
        torch.cat([fixed, features], 1), (0, len(FEATURES) - 2 - features.shape[1])
    )
    score = network.score(
        torch.stack([padded[:, place] for place in feature_places(network)], 1)
    ).nan_to_num()
    return NEUTRAL[part] * score.clamp(-LARGEST_SCORE, LARGEST_SCORE).exp()
