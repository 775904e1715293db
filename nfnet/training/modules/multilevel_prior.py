"""The rules that multilevel training starts from: nearly neutral, with at most four conditions each.

Only the slopes that are written here are trained, which keeps the rules short enough to read.
"""

_OF_LINKS = (
    "level is fine AND strength is strong AND far_seed is yes",
    "level is fine AND strength is strong AND far_seed is no",
    "level is fine AND share is low AND far_share is high",
    "level is fine AND strength is reversed AND dominance is low",
    "level is fine AND strength is weak AND far_strength is weak",
    "level is coarse AND strength is strong AND share is medium",
    "level is coarse AND strength is weak AND far_share is medium",
    "level is coarse AND strength is reversed AND dominance is low",
)
_OF_UNKNOWNS = {
    "own": (
        "excess is none AND level is fine",
        "excess is some AND share is medium",
        "level is coarse AND dominance is low",
    ),
    "first": (
        "level is fine AND dominance is even AND peak is medium",
        "level is fine AND dominance is low",
        "level is coarse AND dominance is even",
        "level is coarse AND dominance is low",
    ),
    "second": (
        "level is fine AND dominance is even AND share is high",
        "level is fine AND dominance is even AND share is low",
        "level is fine AND dominance is low AND seed is no",
        "level is coarse AND dominance is even AND peak is medium",
        "level is coarse AND dominance is low AND share is medium",
    ),
}
#: For each part of the preconditioner that rules weight, its conclusions have slopes in these features.
_SLOPES = {
    "link": ("share", "excess", "far_seed"),
    "own": ("seed", "excess"),
    "first": ("seed", "excess"),
    "second": ("seed", "excess", "peak"),
}
#: This is nearly neutral, but it is not zero, since a slope of zero would not be trained.
_STARTING_SLOPE = -0.001


def _rule(part: str, conditions: str) -> str:
    slopes = ", ".join(f"{name} {_STARTING_SLOPE}" for name in _SLOPES[part])
    return f"IF part is {part} AND {conditions} THEN gain is 1 WITH slopes {slopes}"


_CONDITIONS = {"link": _OF_LINKS, **_OF_UNKNOWNS}
STARTING_RULES = [_rule(part, conditions) for part in _CONDITIONS for conditions in _CONDITIONS[part]]
