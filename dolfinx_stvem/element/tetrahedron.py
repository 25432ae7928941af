"""Rules on the tetrahedron that are symmetric, with positive weights and interior points.

Symmetry makes results independent of the numbering of vertices. At these degrees each rule of
Basix lacks one of the three properties. The numbers solve the moment equations.
"""

from itertools import permutations

import numpy as np

from dolfinx_stvem.util.arrays import Floats

#: The orbits of each degree. Each has its share of the volume, its barycentric coordinates, and the
#: values of a and b in them. The coordinate c makes their sum 1.
ORBITS = {
    3: [
        (0.4948540571626627, "aaac", 0.11242540772780157, 0.0),
        (0.5051459428373364, "aaac", 0.32876656066285054, 0.0),
    ],
    5: [
        (0.29397217246544755, "aaac", 0.09273525031089123, 0.0),
        (0.45075170287206445, "aaac", 0.31088591926330056, 0.0),
        (0.25527612466248784, "aabb", 0.04550370412564934, 0.45449629587435064),
    ],
    7: [
        (0.09548528946413197, "aaaa", 0.25, 0.0),
        (0.16931832483987072, "aaac", 0.3157011497782026, 0.0),
        (0.19138156699714937, "aabb", 0.050489822598396676, 0.4495101774016033),
        (0.44648556874000983, "aabc", 0.18883383102599996, 0.04716070036099742),
        (0.09732924995883803, "aabc", 0.02126547254148279, 0.14663881381848443),
    ],
    8: [
        (0.23498070090986356, "aaac", 0.18537657340705735, 0.0),
        (0.07647758701441804, "aaac", 0.07663186705040527, 0.0),
        (0.003969908179339208, "aaac", 0.0077837164520537655, 0.0),
        (0.12032687805549461, "aaac", 0.3155436188052714, 0.0),
        (0.193326121927581, "aabb", 0.05770074594830603, 0.44229925405169396),
        (0.09700292258571384, "aabc", 0.02539075525321988, 0.21698990874042762),
        (0.2739158813275952, "aabc", 0.20966225713161862, 0.02416446289312113),
    ],
}


def symmetric_rule(degree: int) -> tuple[Floats, Floats]:
    """Return points and weights on the reference tetrahedron, exact at least to ``degree``."""
    points = []
    weights = []
    for share, letters, a, b in ORBITS[min(known for known in ORBITS if known >= degree)]:
        value = {"a": a, "b": b, "c": 1 - a * letters.count("a") - b * letters.count("b")}
        orbit = sorted(set(permutations(letters)))
        points += [[value[letter] for letter in point[1:]] for point in orbit]
        weights += [share / len(orbit) / 6] * len(orbit)
    return np.array(points), np.array(weights)
