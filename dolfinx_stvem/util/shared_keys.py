"""Entities that several ranks have, and know by the same keys."""

import numpy as np

from dolfinx_stvem.util.arrays import Ints, Ragged, classify
from dolfinx_stvem.util.parallel import Comm, Route


class SharedKeys:
    """A pattern that combines the values which the ranks have for equal keys. It is collective.

    Args:
        comm: The ranks.
        keys: Random-looking 64-bit keys, each once on this rank.
    """

    def __init__(self, comm: Comm, keys: Ints) -> None:
        self._route = None
        if comm.size > 1:
            route = Route(comm, keys % comm.size)
            _, kinds, counts = np.unique(route.send(keys), return_inverse=True, return_counts=True)
            self._shared = np.flatnonzero(route.reply(counts[kinds] > 1))
            self._route = Route(comm, keys[self._shared] % comm.size)
            self._kinds = classify(self._route.send(keys[self._shared]))[1]
            self._copies = Ragged.from_rows(self._kinds)

    def combine(self, operation: np.ufunc, values: Ints) -> Ints:
        """Reduce each key's value over the ranks that have the key."""
        if self._route is None:
            return values
        received = self._route.send(values[self._shared])
        combined = self._copies.reduce(operation, received[self._copies.values])
        values = values.copy()
        values[self._shared] = self._route.reply(combined[self._kinds])
        return values
