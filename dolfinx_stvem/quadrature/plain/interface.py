"""What the integration of a datum needs of its plain rule in space."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Protocol

from dolfinx_stvem.element.basis.integrator import PieceMeans
from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.physics.data import Datum
from dolfinx_stvem.physics.sites import Portion, Sites
from dolfinx_stvem.quadrature.reading import Reading
from dolfinx_stvem.util.arrays import Bools, Floats, Ints


class Integrate(Protocol):
    """The integration of a datum over one step, on any portion of a rule in space."""

    def __call__(self, portion: Portion, show: Callable[[Floats], None] | None = None) -> Reading:
        """Record the integrals on a portion, and ``show`` each group of the datum's values."""


class Pass(NamedTuple):
    """What one integration over a step has seen of a datum.

    Attributes:
        readings: The datum on the plain rule, where that has been used and kept.
        at_samples: The sums of a reading on each of the rule's ``samples``.
        others: The statistics of the regions that the readings lack.
        fits: For each subsample, whether a fitted polynomial has stood for the datum on each of its
            regions. It is empty if there was no fit.
    """

    readings: list[Reading]
    at_samples: list[Floats]
    others: Sequence[PieceMeans] = ()
    fits: Sequence[Bools] = ()


class Shortcut(Protocol):
    """A way to integrate a smooth datum that reads it at fewer points than the plain rule has."""

    def read(
        self, integrate: Integrate, datum: Datum, mean_in_time: Callable[[Sites], Floats]
    ) -> Pass:
        """Integrate a datum over a step, given the function that averages it over that step."""


class PlainRule(ABC):
    """The plain rule on some cells or facets. All methods are collective.

    Attributes:
        mesh: The mesh.
        on_facets: Whether the regions are facets.
        ids: The regions.
        samples: The points for the search in time. They are complete after the first reading.
        gap: The largest distance between the points of a subsample, as a share of a piece.
    """

    mesh: MeshData
    on_facets: bool
    ids: Ints
    samples: list[Portion]
    gap = 0.0

    @abstractmethod
    def read(self, integrate: Integrate) -> Pass:
        """Integrate a datum over a step, on all points."""

    @abstractmethod
    def portions(self, fits: Sequence[Bools]) -> Iterator[tuple[Portion, Bools | bool]]:
        """Yield the portions of a pass with some ``fits``, and which of their members count."""

    def to_search(self, last: Pass, integrate: Integrate, suspects: Ints) -> Pass:
        """Return a pass with readings where to search for spots, given some suspected pieces."""
        return last

    def shortcut(self, last: Pass) -> Shortcut | None:
        """Return a faster way for the steps after a pass on all points that has shown no spots."""
        return None
