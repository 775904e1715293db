"""The errors and warnings that nfnet raises. Each message names the cause and the remedy."""


class InputError(ValueError):
    """An argument, file or config that cannot be used as given."""


class ConvergenceError(RuntimeError):
    """A solve failed its test under ``on_failure="raise"``."""


class ConvergenceWarning(RuntimeWarning):
    """A solve failed its test under ``on_failure="warn"``."""
