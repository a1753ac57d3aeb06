"""Working something out once for each network, which never changes."""

import functools
import weakref
from collections.abc import Callable
from typing import TypeVar

from pignn_lightning.network.network import Network

Result = TypeVar("Result")


def per_network(function: Callable[[Network], Result]) -> Callable[[Network], Result]:
    """Keep each result for as long as its network lives. The result must not refer to the network."""
    results: weakref.WeakKeyDictionary[Network, Result] = weakref.WeakKeyDictionary()

    @functools.wraps(function)
    def remembered(network: Network) -> Result:
        try:
            return results[network]
        except KeyError:
            pass
        return results.setdefault(network, function(network))

    return remembered
