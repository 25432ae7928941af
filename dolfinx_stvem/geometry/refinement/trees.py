"""Nodes of trees, each written as one integer.

The root stands for an interval, which its children share out in equal parts. A node is the
midpoint of its interval, so its lowest binary digit 1 is half of that interval's length. The depth
of a node counts the halvings that lead to it: a tree with 4 children has the depths 0, 2, 4...
"""

import numpy as np

from dolfinx_stvem.util.arrays import Bools, Ints, classify

#: The greatest depth of a node.
MAX_DEPTH = 61
ROOT = 1 << MAX_DEPTH


def depths(nodes: Ints) -> Ints:
    """Return the depth of each node."""
    return MAX_DEPTH + 1 - np.frexp(nodes & -nodes)[1].astype(np.int64)


def children(nodes: Ints, digits: Ints, bits: Ints | int) -> Ints:
    """Return the child ``digits[i]`` among the ``2 ** bits`` children of each node."""
    half = nodes & -nodes
    return nodes - half + (2 * digits + 1) * (half >> bits)


def ancestors(nodes: Ints, depth: Ints | int) -> Ints:
    """Return the ancestor of each node at a depth, which must not exceed the node's depth."""
    half = np.int64(ROOT) >> depth
    return nodes & -(2 * half) | half


def last_digits(nodes: Ints, bits: int) -> Ints:
    """Return the position of each node among the ``2 ** bits`` children of its parent."""
    return nodes // (2 * (nodes & -nodes)) % (1 << bits)


def containers(trees: Ints, nodes: Ints) -> Ints:
    """Return for each node the position of the outermost other node that contains it, or -1.

    Of two equal nodes, the first contains the second.
    """
    half = nodes & -nodes
    order = np.lexsort((-half, nodes - half, trees))
    ends = classify(trees, nodes + half)[1][order]
    outermost = ends > np.maximum.accumulate(np.append(-1, ends))[:-1]
    result = np.empty(len(nodes), dtype=np.int64)
    result[order] = np.where(outermost, -1, order[outermost][np.cumsum(outermost) - 1])
    return result


def pruned(trees: Ints, leaves: Ints, least_depths: Ints, bits: int) -> Ints:
    """Return for each leaf its highest ancestor that all leaves below that ancestor allow.

    Args:
        trees: The tree of each leaf. All leaves of these trees must be given.
        leaves: The leaves.
        least_depths: The least depth that each leaf allows for the ancestor that replaces it.
        bits: The difference in depth between a node and its children.
    """
    result = leaves.copy()
    leaf_depths = depths(leaves)
    can_merge = least_depths < leaf_depths
    highest = least_depths[can_merge].min(initial=MAX_DEPTH)
    for depth in range(highest, leaf_depths[can_merge].max(initial=0), bits):
        below = np.flatnonzero(depths(result) > depth)
        above = ancestors(leaves[below], depth)
        families = classify(trees[below], above)[1]
        allowed = np.bincount(families, least_depths[below] > depth)[families] == 0
        result[below[allowed]] = above[allowed]
    return result


def joined(groups: Ints, nodes: Ints, bits: int) -> tuple[Bools, Ints]:
    """Replace the nodes of each group by the fewest that cover the same intervals.

    Returns:
        Whether each node is kept, and the ancestor that it then stands for.
    """
    kept = np.ones(len(nodes), dtype=bool)
    nodes = nodes.copy()
    while True:
        some = np.flatnonzero(kept & (nodes != ROOT))
        parents = ancestors(nodes[some], depths(nodes[some]) - bits)
        first, families = classify(groups[some], parents)
        complete = np.bincount(families) == 1 << bits
        if not complete.any():
            return kept, nodes
        kept[some[complete[families]]] = False
        kept[some[first[complete]]] = True
        nodes[some[first[complete]]] = parents[first[complete]]
