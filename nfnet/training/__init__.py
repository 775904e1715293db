"""Training the network under Lightning, and the record of a run."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from nfnet.training.runs.fit import fit

__all__ = ["fit"]


def __getattr__(name: str) -> Any:
    """`fit` loads on first use, so that reading a config does not wait for Lightning."""
    if name != "fit":
        raise AttributeError(f"module 'nfnet.training' has no attribute {name!r}")
    from nfnet.training.runs.fit import fit

    return fit
