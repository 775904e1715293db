"""`functools.cached_property` without its lock of Python 3.11, which torch.compile cannot trace."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    cached_property = functools.cached_property
else:

    class cached_property:
        def __init__(self, function: Callable[[Any], Any]) -> None:
            self.function = function
            self.name = function.__name__
            self.__doc__ = function.__doc__

        def __get__(self, instance: Any, _: Any = None) -> Any:
            if instance is None:
                return self
            value = self.function(instance)
            setattr(instance, self.name, value)  # From now on, this attribute hides the descriptor.
            return value
