"""The base of this project's pytrees."""

from types import MethodType
from typing import TYPE_CHECKING, Any

import equinox as eqx
from jax.tree_util import Partial


class Module(eqx.Module):
    """Equinox makes a bound method a pytree by building a module for it at every lookup, which
    takes longer than most methods here. A `Partial` is a pytree too, and costs next to nothing."""

    if not TYPE_CHECKING:

        def __getattribute__(self, name: str, /) -> Any:
            found = object.__getattribute__(self, name)
            if type(found) is MethodType and found.__self__ is self and name[:2] != "__":
                return Partial(found.__func__, self)
            return found
