"""The schemes: which polynomials each one uses, how it stabilises, and how it reads data."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.element.batching import transposed
from dolfinx_stvem.element.polynomials import Modes, dimension, legendre, legendre_ends
from dolfinx_stvem.element.vem.projections import interior_moments, star_projection
from dolfinx_stvem.element.vem.stack import Stack, principal_fluxes
from dolfinx_stvem.util.arrays import Floats, dot, lengths


class Scales(NamedTuple):
    """The sizes of some cells and of their conductivity, as a scheme measures them.

    Attributes:
        stiffness: The scheme's measure of ``κ / h²`` in each cell, shape ``(k,)``.
        conductivity: The measure of ``κ`` at each facet moment, shape ``(k, r)`` or ``(k, 1)``.
        width: The measure of ``h`` at each facet moment, shape ``(k, r)`` or ``(k, 1)``.
    """

    stiffness: Floats
    conductivity: Floats
    width: Floats


class Scheme(ABC):
    """The choices that make a space-time virtual element method.

    The methods take the degree ``p`` of an element or facet. Their spaces must grow with it.
    Adaptivity finds the highest terms of a field by asking :meth:`star` for ``p - 1`` and
    ``p - 2`` too, and so for degrees down to two below the lowest.

    Args:
        dim: The space dimension.
        time_degree: The degree in time of a tensor-product scheme. None for other schemes.

    Attributes:
        name: What users pass as ``scheme``, and what checkpoints store.
        lowest_degree: The lowest ``p`` that users may pass.
        product: Whether all time modes have the same polynomials in space and the same form, for
            a degree in time that does not depend on ``p``. Slabs then decouple in time.
        handles_thin_cells: Whether the scheme is right on thin cells, if their facets have one
            more degree.
        has_two_gradients: Whether facets that are not flat may have the unknowns of flat ones.
        has_continuous_form: Whether a conductivity that could vary within a cell has the form of
            one that does. The solution then has no jump where a ``Function`` becomes uniform.
    """

    name: str
    lowest_degree = 1
    product = False
    handles_thin_cells = False
    has_two_gradients = False
    has_continuous_form = True

    def __init__(self, dim: int, time_degree: int | None = None) -> None:
        self.dim = dim
        self.time_degree = time_degree

    @abstractmethod
    def star(self, p: int) -> Modes:
        """Return the range of ``Π*``, whose coefficients are the unknowns inside an element."""

    @abstractmethod
    def field(self, p: int) -> Modes:
        """Return the range of ``Π^N``.

        It must have the time modes of :meth:`star`, each with the same degree in space or one more.
        """

    @abstractmethod
    def facet(self, p: int) -> Modes:
        """Return the polynomials on a time-like facet against which moments are taken.

        They must hold the traces of the gradient of :meth:`field`. A facet that is not flat takes
        them in its mean plane, or else takes the traces of :meth:`field` itself.
        """

    @abstractmethod
    def load(self, p: int) -> Modes:
        """Return the modes of ``Π* v`` that the source is tested with."""

    @abstractmethod
    def scales(self, stack: Stack, conductivity: Floats) -> Scales:
        """Return the scales of some cells, given the mean conductivity ``(k, dim, dim)``."""

    @abstractmethod
    def stabilisation(self, stack: Stack, field: Floats, conductivity: Floats) -> list[Floats]:
        """Return the second term of (2.16), as factors in the sense of :mod:`.forms`.

        Args:
            stack: The elements.
            field: ``Π^N``, shape ``(k, s, field modes, unknowns)``.
            conductivity: The mean conductivity of each cell, shape ``(k, dim, dim)``.
        """

    def rule_degrees(self, p: int, wanted: int | None) -> tuple[int, int]:
        """Return the degrees of the rules for data in space and time. ``wanted`` is the user's."""
        star = self.star(p)
        degree = wanted or 2 * max(star.degrees[0], star.time_degree) + 1
        return degree, degree

    def time_weights(self, degree: int, s: Floats) -> Floats:
        """Evaluate on ``[0, 1]`` the functions whose moments are the time modes of a datum."""
        return legendre(degree, s)


class Standard(Scheme):
    """The scheme of the paper, in which every space has a total degree in space and time."""

    name = "standard"
    has_continuous_form = False  # a uniform conductivity always has the form of the paper
    sigma = 1

    def star(self, p: int) -> Modes:
        """Return ``P_p(K)``, as in (2.6)."""
        return Modes(self.dim, range(p, -1, -1))

    def field(self, p: int) -> Modes:
        """Return ``P_p(K)``, as in (2.5)."""
        return self.star(p)

    def facet(self, p: int) -> Modes:
        """Return ``P_p(F)``, as in (2.3)."""
        return Modes(self.dim - 1, range(p, -1, -1))

    def load(self, p: int) -> Modes:
        """Return ``P_{p-1}(K)``, as in (2.25)."""
        return self.star(p - 1)

    def scales(self, stack: Stack, conductivity: Floats) -> Scales:
        """Return the diameter ``h``, and the mean ``κ̄`` of the conductivity's diagonal."""
        kappa = np.einsum("kii->k", conductivity) / stack.dim
        return Scales(kappa / stack.diameter**2, kappa[:, None], stack.diameter[:, None])

    def stabilisation(self, stack: Stack, field: Floats, conductivity: Floats) -> list[Floats]:
        """Return ``σ κ̄ S(u - Π^N u, v - Π^N v)``, with ``S`` of (2.24).

        ``S`` sums the squares of all moments. It weights those in the bulk and on the bottom by
        ``|K| / h²``, and those on a facet ``F`` by ``|F| / h``.
        """
        interior = interior_moments(stack.star, stack.star) @ star_projection(stack)
        interior = interior - interior_moments(stack.star, stack.field) @ field
        return _stabilisation_factors(
            stack, interior, field, self.scales(stack, conductivity), self.sigma
        )


class Enhanced(Standard):
    """The unknowns of the paper, with a field of one more degree in space. It is not proven."""

    name = "enhanced"
    has_continuous_form = True
    sigma = 10

    def field(self, p: int) -> Modes:
        """Return the polynomials of ``P_{p+1}(K)`` whose degree in time is at most ``p``."""
        return Modes(self.dim, range(p + 1, 0, -1))

    def load(self, p: int) -> Modes:
        """Return ``P_p(K)``, so that the source is tested with all of ``Π* v``."""
        return self.star(p)


class Tensor(Scheme):
    """Nonconforming virtual elements in space, times ``P_q`` in time. It is not proven."""

    name = "tensor"
    lowest_degree = 0
    product = True
    handles_thin_cells = True
    has_two_gradients = True
    time_degree: int

    def star(self, p: int) -> Modes:
        """Return ``P_{p+1}`` in the cell, times ``P_q``."""
        return Modes(self.dim, [p + 1] * (self.time_degree + 1))

    def field(self, p: int) -> Modes:
        """Return ``P_{p+1}`` in the cell, times ``P_q``, which is also the range of ``Π*``."""
        return self.star(p)

    def facet(self, p: int) -> Modes:
        """Return ``P_p`` on the facet, times ``P_q``."""
        return Modes(self.dim - 1, [p] * (self.time_degree + 1))

    def load(self, p: int) -> Modes:
        """Return all modes of ``Π* v``: ``P_{p+1}`` in the cell, times ``P_q``."""
        return self.star(p)

    def scales(self, stack: Stack, conductivity: Floats) -> Scales:
        """Return scales that depend on the direction, by the covariance ``C`` of a cell.

        The stiffness is ``trace(κ C⁻¹) / 12``. A facet has the conductivity ``n·κn`` and the width
        ``sqrt(12 n·Cn)``, which on a box is the length of the edges that end in it. With these, the
        scheme is invariant under affine maps. Where ``n`` varies, the means of ``n·κn`` and of
        ``n·sqrt(12 C) n`` stand for them. The mean of ``n·Cn`` would be dominated by the short
        steps of a jagged facet on a thin cell.
        """
        gradients = stack.slopes  # times its transpose is C⁻¹
        normals = stack.normals.reshape(len(gradients), -1, stack.dim)
        shape = *stack.areas.shape, -1
        spread = lengths((normals @ np.linalg.inv(gradients).swapaxes(1, 2)).reshape(shape))
        if not stack.flat.all():
            axes, inverse_extents, _ = np.linalg.svd(gradients)
            means = ((normals @ axes) ** 2 / inverse_extents[:, None]).reshape(shape).sum(axis=2)
            spread = np.where(stack.flat, spread, means)
        return Scales(
            stiffness=np.einsum("kia,kia->k", gradients, conductivity @ gradients) / 12,
            conductivity=dot(normals.reshape(shape), (normals @ conductivity).reshape(shape)),
            width=np.sqrt(12) * spread,
        )

    def stabilisation(self, stack: Stack, field: Floats, conductivity: Floats) -> list[Floats]:
        """Return the squares of ``u - Π^N u`` in the bulk and on the facets.

        The bulk has the factor ``σ = 10 (p + 1)``. Facets have ``σ = 4 (p + 1)``, since a larger
        one overrates the heat that passes the corners between unlike materials. At the degree 0,
        where the field has no curvature, they have ``σ = 10``.

        Moments beyond the degree ``p``, as around thin cells, have ``σ = 2.5 (p + 1)`` in 2D and
        twice that in 3D. More would lock thin simplices together, and with less they would have
        modes that decay too slowly.

        An inner facet with traces has ``σ = 2.5``. Its moments tie the normal derivatives of
        the two cells together as well, so a larger factor makes the mesh stiff. On the boundary,
        so small a factor would let a hole hold back too much heat, and only thin cells have it.

        The widths of a bent cell overrate its thickness, so it has a gradient of one more degree as
        well. A staggered cell has that gradient, and ties only the facets on one side to itself.
        """
        p = stack.star.degrees[0] - 1
        scales = self.scales(stack, conductivity)
        if stack.upwind is not None:
            ties = _one_sided_ties(stack, conductivity, scales, 4 * (p + 1))
            return [_lifted_misfits(stack, conductivity), ties]
        sigma = 10 * (p + 1)
        raised, usual = sigma * (self.dim - 1) / 4, 4 * (p + 1) if p else 10
        on_facets = np.where(stack.planar & (stack.degrees > p), raised, usual)
        on_facets = np.where(stack.weakly_tied, 2.5, on_facets)
        scales = scales._replace(width=scales.width * sigma / on_facets)
        interior = star_projection(stack) - field
        factors = _stabilisation_factors(stack, interior, field, scales, sigma)
        return [*factors, _lifted_misfits(stack, conductivity)] if stack.lifted else factors

    def rule_degrees(self, p: int, wanted: int | None) -> tuple[int, int]:
        """Return rules that are exact for masses in space, and for :meth:`time_weights`."""
        return wanted or 2 * p + 2, max(wanted or 0, 2 * self.time_degree + 4)

    def time_weights(self, degree: int, s: Floats) -> Floats:
        """Evaluate the test functions in time, with the highest one changed to match end values.

        The highest mode gives a datum the end value of its projection onto ``P_{q+2}``. The fast
        modes of the solution track the data, so the plain moments would leave them wrong at the end
        of a slab. The mean is the heat that enters, and is never changed.
        """
        if degree == 0:
            return legendre(0, s)
        weights = legendre(degree + 2, s)
        at_end = legendre_ends(degree + 2)[1, degree:]
        weights[degree] = at_end @ weights[degree:] / at_end[0]
        return weights[: degree + 1]


class Stationary(Scheme):
    """The part of a scheme that is constant in time, which is a method for steady problems."""

    def __init__(self, scheme: Scheme) -> None:
        super().__init__(scheme.dim)
        self._scheme = scheme
        self.name = scheme.name
        self.handles_thin_cells = scheme.handles_thin_cells
        self.has_two_gradients = scheme.has_two_gradients
        self.has_continuous_form = scheme.has_continuous_form

    def star(self, p: int) -> Modes:
        return Modes(self.dim, self._scheme.star(p).degrees[:1])

    def field(self, p: int) -> Modes:
        return Modes(self.dim, self._scheme.field(p).degrees[:1])

    def facet(self, p: int) -> Modes:
        return Modes(self.dim - 1, self._scheme.facet(p).degrees[:1])

    def load(self, p: int) -> Modes:
        return Modes(self.dim, self._scheme.load(p).degrees[:1])

    def scales(self, stack: Stack, conductivity: Floats) -> Scales:
        return self._scheme.scales(stack, conductivity)

    def stabilisation(self, stack: Stack, field: Floats, conductivity: Floats) -> list[Floats]:
        return self._scheme.stabilisation(stack, field, conductivity)

    def rule_degrees(self, p: int, wanted: int | None) -> tuple[int, int]:
        return self._scheme.rule_degrees(p, wanted)[0], 0


def _stabilisation_factors(
    stack: Stack, interior: Floats, field: Floats, scales: Scales, sigma: float
) -> list[Floats]:
    """Weight the moments of ``u - Π^N u``: the given ones inside, and those on the facets."""
    in_bulk = sigma * scales.stiffness / stack.substeps
    on_facets = sigma * stack.areas * scales.conductivity / scales.width
    return [
        np.sqrt(in_bulk)[:, None, None, None] * interior,
        np.sqrt(on_facets)[:, :, None] * stack.facet_misfits(field),
    ]


def _lifted_misfits(stack: Stack, conductivity: Floats) -> Floats:
    """Return a factor of the energy that ``G`` gains if it has the degree of the field.

    These highest terms of the gradient come from ``u - Π* u`` on the facets. They need no measure
    of the cell's thickness, and so are right for any shape.
    """
    k, r = stack.areas.shape
    highest = stack.in_normal[..., dimension(stack.dim, stack.field.degrees[0] - 1) :]
    fluxes = transposed(np.linalg.cholesky(conductivity))[:, None] @ highest
    in_time = np.sqrt(stack.substeps) * stack.areas[..., None] * stack.in_time.reshape(k, r, -1)
    lifting = (in_time[..., None] * fluxes.reshape(k, r, 1, -1)).reshape(k, r, -1)
    return transposed(lifting) @ stack.facet_misfits(star_projection(stack))


def _one_sided_ties(stack: Stack, conductivity: Floats, scales: Scales, sigma: float) -> Floats:
    """Return a factor of the squares of ``u - Π* u`` on the facets of staggered cells.

    Tying both long sides to the cell would lock its polynomial to those of its neighbours. So the
    upwind side is tied only as strongly as the cell conducts along itself. The other side has
    four times the usual weight, as it alone keeps the highest terms from decaying too slowly.
    """
    assert stack.upwind is not None
    rates, fluxes = principal_fluxes(stack.slopes, conductivity)
    shares = stack.areas * scales.width
    # The bend of a cell lets some of the flux along it cross the facets, so it adds to the ties.
    shares *= stack.over_surface(shares)[:, None] / (2 * stack.dim)
    across = ((stack.normals @ fluxes[:, None, :, :1]) ** 2).sum(axis=(2, 3))
    tied = stack.areas * (scales.conductivity + 3 * across) / scales.width
    weights = sigma * np.where(stack.upwind, shares * rates[:, -1:] / 12, tied)
    return np.sqrt(weights)[..., None] * stack.facet_misfits(star_projection(stack))


#: The schemes that users can choose, by name.
SCHEMES: dict[str, type[Scheme]] = {scheme.name: scheme for scheme in (Standard, Enhanced, Tensor)}
