"""The schemes: which polynomials each one uses, and how it stabilises."""

from abc import ABC, abstractmethod

import numpy as np

from dolfinx_stvem.element.polynomials import Modes
from dolfinx_stvem.element.projections import interior_moments, star_projection
from dolfinx_stvem.element.stack import Stack
from dolfinx_stvem.util.arrays import Floats


class Scheme(ABC):
    """The choices that make a space-time virtual element method.

    The methods take the degree ``p`` of an element or facet. Their spaces must grow with it.
    Adaptivity finds the highest terms of a field by asking :meth:`star` for ``p - 1`` and
    ``p - 2`` too, and so for degrees down to -1.

    Args:
        dim: The space dimension.

    Attributes:
        name: What users pass as ``scheme``, and what checkpoints store.
    """

    name: str

    def __init__(self, dim: int) -> None:
        self.dim = dim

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

        They must hold the traces of the gradient of :meth:`field`.
        """

    @abstractmethod
    def load(self, p: int) -> Modes:
        """Return the modes of ``Π* v`` that the source is tested with."""

    @abstractmethod
    def stabilisation(self, stack: Stack, field: Floats, conductivity: Floats) -> list[Floats]:
        """Return the second term of (2.16), as factors in the sense of :mod:`.forms`.

        Args:
            stack: The elements.
            field: ``Π^N``, shape ``(k, s, field modes, unknowns)``.
            conductivity: Its mean over each cell, shape ``(k, dim, dim)``.
        """


class Standard(Scheme):
    """The scheme of the paper, in which every space has a total degree in space and time."""

    name = "standard"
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

    def stabilisation(self, stack: Stack, field: Floats, conductivity: Floats) -> list[Floats]:
        """Return ``σ κ̄ S(u - Π^N u, v - Π^N v)``, with ``S`` of (2.24).

        ``S`` sums the squares of all moments. It weights those in the bulk and on the bottom by
        ``|K| / h²``, and those on a facet ``F`` by ``|F| / h``.
        """
        interior = interior_moments(stack.star, stack.star) @ star_projection(stack)
        interior = interior - interior_moments(stack.star, stack.field) @ field
        lateral = np.eye(stack.num_unknowns)[stack.num_interior :] - stack.facet_moments(field)

        h = stack.diameter[:, None]
        weight = self.sigma * np.einsum("kii->k", conductivity)[:, None] / stack.dim
        interior *= np.sqrt(weight / (stack.substeps * h**2))[..., None, None]
        lateral *= np.sqrt(weight * stack.areas / h)[..., None]
        return [interior, lateral]


class Enhanced(Standard):
    """The unknowns of the paper, with a field of one more degree in space. It is not proven."""

    name = "enhanced"
    sigma = 10

    def field(self, p: int) -> Modes:
        """Return the polynomials of ``P_{p+1}(K)`` whose degree in time is at most ``p``."""
        return Modes(self.dim, range(p + 1, 0, -1))

    def load(self, p: int) -> Modes:
        """Return ``P_p(K)``, so that the source is tested with all of ``Π* v``."""
        return self.star(p)


#: The schemes that users can choose, by name.
SCHEMES: dict[str, type[Scheme]] = {scheme.name: scheme for scheme in (Standard, Enhanced)}
