"""The Gauss-Newton iteration that moves quadrature rules until they have given moments.

The unknowns are the logarithms of the weights, which thus stay positive, and the points. Each step
is the shortest one that solves the linearised equations, so the result varies smoothly with the
moments.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from dolfinx_stvem.kernels.compiler import kernel
from dolfinx_stvem.util.arrays import Bools, Floats, Ints, chunks

#: A rule is exact if its errors are below this share of the largest moment.
_ROUND_OFF = 2e-14

_MOST_STEPS = 30

#: This share of the diagonal keeps the equations of a step regular on symmetric regions.
_SHIFT = 1e-14

#: The number of rules that the C code fits at a time.
_LANES = 8


class LegendreProducts(NamedTuple):
    """The products of Legendre polynomials on ``[0, 1]``, in the order of their total degree.

    Attributes:
        powers: The degrees of the factors of each product, shape ``(size, dim)``.
        derivatives: The derivatives, as series in the products: shape ``(dim, size, size)``.
        tabulate: Their values ``(n, size, q)`` as a function of some points ``(n, dim, q)``.
    """

    powers: Ints
    derivatives: Floats
    tabulate: Callable[[Floats], Floats]


def fit_moments(
    products: LegendreProducts, means: Floats, start: Floats, unit: float
) -> tuple[Floats, Bools]:
    """Find rules that give the Legendre products some means.

    Args:
        products: The Legendre products.
        means: Their means, with a row for each rule.
        start: The rule to start from: its weights and its points, as rows ``(1 + dim, q)``.
        unit: The move of a point that counts as much as the factor e on a weight. No step goes
            further than either.

    Returns:
        The rules ``(n, 1 + dim, q)``, and whether each is exact.
    """
    rules = start[None].repeat(len(means), axis=0)
    exact = np.zeros(len(means), dtype=np.int64)
    tolerances = _ROUND_OFF * np.abs(means).max(axis=1)
    size, dim = products.powers.shape
    if compiled := kernel("moment_fit"):
        count = start.shape[1]
        sparse = csr_array(unit * products.derivatives.reshape(-1, size))
        work = np.empty(_LANES * (size * (size + count) + 1))
        compiled(
            *(len(means), dim, int(products.powers.max()), size, count, products.powers),
            *(sparse.indptr.astype(np.int64), sparse.indices.astype(np.int64), sparse.data),
            *(unit, _SHIFT, _MOST_STEPS, np.ascontiguousarray(means), tolerances),
            *(work, rules, exact),
        )
    else:
        for part in chunks(len(means), 4 * size * start.size):
            exact[part] = _iterate(products, means[part], tolerances[part], unit, rules[part])
    return rules, exact > 0


def _iterate(
    products: LegendreProducts, means: Floats, tolerances: Floats, unit: float, rules: Floats
) -> Bools:
    """Move some rules in place, and tell which have become exact."""
    derivatives = unit * products.derivatives
    active = np.arange(len(rules))
    for _ in range(_MOST_STEPS):
        table = products.tabulate(rules[active, 1:]) * rules[active, :1]
        errors = means[active] - table.sum(axis=2)
        left = ~(np.abs(errors).max(axis=1) <= tolerances[active])
        active, table, errors = active[left], table[left], errors[left]
        if len(active) == 0:
            break
        jacobians = np.concatenate([table, *(d @ table for d in derivatives)], axis=2)
        normal = jacobians @ jacobians.swapaxes(1, 2)
        normal.reshape(len(active), -1)[:, :: means.shape[1] + 1] *= 1 + _SHIFT
        steps = np.linalg.solve(normal, errors[..., None]).swapaxes(1, 2) @ jacobians
        steps /= np.abs(steps).max(axis=2, keepdims=True).clip(1)
        steps = steps.reshape(len(active), *rules.shape[1:])
        rules[active, 0] *= np.exp(steps[:, 0])
        rules[active, 1:] += unit * steps[:, 1:]
    return ~np.isin(np.arange(len(rules)), active)
