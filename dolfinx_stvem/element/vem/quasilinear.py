"""The form of diffusion for a conductivity that is not known in advance.

It is ``(κ G u, G v) + s S(u, v)``. The gradient ``G`` and the stabilisation ``S`` depend on the
cell alone, and the number ``s`` is a smooth function of the cell's mean conductivity.

Usually ``S`` is the scheme's stabilisation for a conductivity of 1, and ``s`` is the mean of the
diagonal. A matrix makes cells thin in its metric, and a scheme that handles thin cells chooses
their form by the direction in which they are thin. Since that may change at any time, such cells
get the *lifted form*, which has no direction. Their facets and ``G`` have the degree of the field,
so that ``κ`` itself weighs most of what is no polynomial, and ``S`` only ties the facets weakly to
the cell.
"""

import numpy as np

from dolfinx_stvem.element.batching import transposed
from dolfinx_stvem.element.polynomials import Modes
from dolfinx_stvem.element.vem.forms import Projections
from dolfinx_stvem.element.vem.projections import gradient_projection, star_projection
from dolfinx_stvem.element.vem.schemes import Scheme
from dolfinx_stvem.element.vem.stack import Stack
from dolfinx_stvem.util.arrays import Floats

#: The ties follow a cell's fastest rate of conduction with this power, and its slowest one with the
#: rest. Stronger ties lock staggered cells, and weaker ones let a source excite the highest modes.
_POWER = 1 / 3

#: This share of a matrix's trace is added to its diagonal, as it may be singular where a law ends.
_LEAST_SHARE = 1e-14


def gradient_modes(dim: int, field: Modes, lifted: bool) -> Modes:
    """Return the modes of each component of ``G``."""
    return field if lifted else Modes(dim, [degree - 1 for degree in field.degrees if degree])


def gradient_and_stabilisation(
    stack: Stack, scheme: Scheme, projections: Projections, lifted: bool
) -> Floats:
    """Return ``G`` above a factor of ``S``, with the shape ``(k, rows, unknowns)``.

    The rows of ``G`` are ordered by the component, the substep and the :func:`gradient_modes`. With
    two gradients, that of the test functions follows that of the trial functions.
    """
    k = len(stack.areas)
    identity = np.broadcast_to(np.eye(stack.dim), (k, stack.dim, stack.dim))
    if lifted:
        modes = range(stack.field.time_degree + 1)
        gradients = [gradient_projection(stack, mode, lifted=True) for mode in modes]
        factors = [_weak_ties(stack, scheme.scales(stack, identity).width)]
    else:
        gradients = projections.gradient
        factors = scheme.stabilisation(stack, np.concatenate(projections.field, axis=2), identity)
    both = [gradients, projections.test.gradient] if projections.test else [gradients]
    parts = [np.concatenate(modes, axis=3).swapaxes(1, 2) for modes in both] + factors
    rows = [part.reshape(k, -1, stack.num_unknowns) for part in parts]
    return stack.with_added_moments(np.concatenate(rows, axis=1))


def stabilisation_weights(conductivity: Floats, slopes: Floats | None) -> tuple[Floats, Floats]:
    """Return ``s`` for some cells, and its derivative by their conductivity ``(n, rows, rows)``.

    Args:
        conductivity: The mean conductivity of each cell.
        slopes: In the lifted form, the gradients of each cell's orthonormal linear functions.
    """
    dim = conductivity.shape[1]
    traces = np.einsum("nii->n", conductivity)
    if slopes is None:
        return traces / dim, np.broadcast_to(np.eye(dim) / dim, conductivity.shape)
    # The rates are the eigenvalues of slopesᵀ κ slopes. Their arithmetic mean stands for the
    # fastest one, and their harmonic mean for the slowest.
    metric = slopes @ transposed(slopes)
    resistivity = np.linalg.inv(conductivity + _LEAST_SHARE * traces[:, None, None] * np.eye(dim))
    axes = np.linalg.inv(slopes)
    covariance = transposed(axes) @ axes
    rates = (conductivity * metric).sum(axis=(1, 2), keepdims=True)
    times = (resistivity * covariance).sum(axis=(1, 2), keepdims=True)
    weights = (rates / dim) ** _POWER * (dim / times) ** (1 - _POWER)
    shares = _POWER * metric / rates + (1 - _POWER) * resistivity @ covariance @ resistivity / times
    return weights[:, 0, 0], weights * shares


def _weak_ties(stack: Stack, widths: Floats) -> Floats:
    """Return a factor of the squares of ``u - Π* u`` on the facets, per rate of conduction.

    On a square with an isotropic conductivity, they have the weights of the tensor scheme.
    """
    sigma = np.where(stack.flat, 4 * stack.star.degrees[0], 2.5)
    weights = sigma * stack.areas * widths / 12
    return np.sqrt(weights)[..., None] * stack.facet_misfits(star_projection(stack))
