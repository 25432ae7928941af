"""The numbers that a user asks of a result. They belong to no mesh, and are equal by value."""

from dataclasses import KW_ONLY, dataclass, fields
from typing import Any

import numpy as np
import numpy.typing as npt

from dolfinx_stvem.mesh.select.selection import CellTags, Selector, Where, cell_tags, selectors


@dataclass(frozen=True, init=False, repr=False)
class Quantity:
    """A number that a result has at each time, and that its method ``value`` computes."""

    def __repr__(self) -> str:
        arguments = (
            (f"{field.name}=" if field.kw_only else "") + _show(value)
            for field in fields(self)
            if (value := getattr(self, field.name)) is not None
        )
        return f"{type(self).__name__}({', '.join(arguments)})"


@dataclass(frozen=True, init=False, repr=False)
class Probe(Quantity):
    """The temperature at a point, as ``eval`` gives it. A point outside the mesh is an error.

    Args:
        point: The coordinates. In 1D, it may be a number.
        cells: A cell tag, a name or a list of them. Only these cells are read, so on a contact they
            pick the side.

    Example:
        >>> sensor = stvem.Probe((0.5, 0.25))
        >>> below_the_paste = stvem.Probe((0.5, 0.1), cells="sink")
    """

    point: tuple[float, ...]
    _: KW_ONLY
    cells: tuple[int | str, ...] | None = None

    def __init__(self, point: npt.ArrayLike, *, cells: CellTags = None) -> None:
        vars(self).update(point=_coordinates(point), cells=_sorted(cell_tags("cells", cells)))


@dataclass(frozen=True, init=False, repr=False)
class OverRegion(Quantity):
    """A quantity of the temperature in some cells, or on some facets."""

    _: KW_ONLY
    cells: tuple[int | str, ...] | None = None
    facets: tuple[Selector, ...] | None = None

    def __init__(self, *, cells: CellTags = None, facets: Where = None) -> None:
        vars(self).update(
            cells=_sorted(cell_tags("cells", cells)), facets=_sorted(selectors(facets, "facets"))
        )


@dataclass(frozen=True, init=False, repr=False)
class Mean(OverRegion):
    """The mean temperature of the body, of some cells, or of some facets.

    With a symmetry, it is the mean over the body or the surface of revolution.

    Args:
        cells: A cell tag, a name or a list of them. None is the whole body.
        facets: A facet tag, a name, a marker or a list of them, on the boundary or inside. With
            ``cells``, only the side of those cells counts. Otherwise both sides of a contact do.
        by_flow: It must be False, since no flow carries heat.

    Example:
        >>> in_the_chip = stvem.Mean(cells="chip")
        >>> on_the_left = stvem.Mean(facets=lambda x: np.isclose(x[0], 0))
    """

    def __init__(
        self, *, cells: CellTags = None, facets: Where = None, by_flow: bool = False
    ) -> None:
        if by_flow:
            raise ValueError(
                "by_flow=True weights the mean by a flow, but a HeatProblem has no velocity. Leave "
                "it out for the mean over the area of the facets."
            )
        super().__init__(cells=cells, facets=facets)


@dataclass(frozen=True, init=False, repr=False)
class Maximum(OverRegion):
    """The highest temperature of the body, of some cells, or on some facets.

    It is the maximum of the cells' polynomials, wherever that lies, and not of samples.

    Args:
        cells: The cells, as for :class:`Mean`.
        facets: The facets, as for :class:`Mean`.

    Example:
        >>> hottest = stvem.Maximum(cells="chip")
    """


@dataclass(frozen=True, init=False, repr=False)
class Minimum(OverRegion):
    """The lowest temperature, as :class:`Maximum` is the highest.

    Args:
        cells: The cells, as for :class:`Mean`.
        facets: The facets, as for :class:`Mean`.

    Example:
        >>> coldest = stvem.Minimum(facets="inside")
    """


@dataclass(frozen=True, init=False, repr=False)
class Power(Quantity):
    """The heat per time that enters through some facets. Its integral is ``heat_flow``.

    At a knot it is the limit from earlier times. At the start of a result, which has no earlier
    times, it is the limit from later ones.

    Args:
        where: The facets, as for :meth:`Slab.heat_flow`.
        into: The cells that the heat enters, as for :meth:`Slab.heat_flow`.

    Example:
        >>> through_the_fins = stvem.Power("fins")
        >>> across_the_paste = stvem.Power("paste", into="sink")
    """

    where: tuple[Selector, ...] | None = None
    _: KW_ONLY
    into: tuple[int | str, ...] | None = None

    def __init__(self, where: Where = None, *, into: CellTags = None) -> None:
        vars(self).update(where=_sorted(selectors(where)), into=_sorted(cell_tags("into", into)))


def _coordinates(point: npt.ArrayLike) -> tuple[float, ...]:
    """Check a user's point."""
    x = np.asarray(point)
    if x.dtype.kind not in "iuf":
        raise TypeError(f"point must be a number or a sequence of numbers, not {point!r:.80}.")
    if not 1 <= x.size <= 3 or x.shape not in ((), (x.size,), (1, x.size)):
        raise ValueError(
            f"point must be one point with up to three coordinates, not an array of the shape "
            f"{x.shape}. For several points, make a list with one Probe for each."
        )
    if not np.isfinite(x).all():
        raise ValueError(f"point must be finite, not {point!r}.")
    return tuple(x.astype(float).ravel().tolist())


def _sorted(items: tuple[Any, ...] | None) -> tuple[Any, ...] | None:
    """List each tag, name and marker once, in an order that does not depend on the given one."""
    if items is None:
        return None
    plain = (str(item) if isinstance(item, str) else item for item in items)  # as NumPy's are not
    return tuple(
        sorted(dict.fromkeys(plain), key=lambda i: (0, i) if isinstance(i, int) else (1, _name(i)))
    )


def _show(items: tuple[Any, ...]) -> str:
    """Write coordinates or selectors as a user would."""
    text = ", ".join(map(_name, items))
    if len(items) == 1:
        return text
    return f"({text})" if isinstance(items[0], float) else f"[{text}]"


def _name(item: Any) -> str:
    return getattr(item, "__name__", type(item).__name__) if callable(item) else repr(item)
