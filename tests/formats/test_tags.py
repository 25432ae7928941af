"""Which array becomes the tags, and which others are named."""

import re
import warnings

import numpy as np
import pytest

from dolfinx_stvem.formats.elements.listing import Elements, uniform_elements
from dolfinx_stvem.formats.elements.shapes import Shape
from dolfinx_stvem.formats.elements.tag_arrays import TagChooser, TagSources

pytestmark = pytest.mark.serial


def chosen(arrays, **wanted):
    """The tags of three cells and maybe two facets, and the arrays that warnings name."""
    count = len(next(iter(arrays.values())))
    cells = uniform_elements(Shape.TRIANGLE, np.zeros((3, 3), dtype=int))
    elements = Elements.concatenate(
        [cells, uniform_elements(Shape.LINE, np.zeros((count - 3, 2), dtype=int))]
    )
    chooser = TagChooser(TagSources(**wanted), 2)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        chooser.tag(elements, {name: np.array(values) for name, values in arrays.items()})
        chooser.finish()
    tags = [None] * count
    for key, rows in elements.groups.items():
        for row in rows:
            tags[row] = elements.names.get(key, key[1])
    return tags, set(re.findall("'(.*?)'", " ".join(str(w.message) for w in caught)))


NONE = [None] * 3


@pytest.mark.parametrize(
    ("arrays", "tags", "named"),
    [
        ({"gmsh:geometrical": [1, 2, 2], "gmsh:physical": [4, 4, 5]}, [4, 4, 5], ""),
        ({"i": [0, 0, 1], "Region": [5.0, 6.0, 7.0]}, [5, 6, 7], "i Region"),
        ({"region": [1, 2, 2], "material": [3, 3, 4]}, [3, 3, 4], "region material"),
        ({"region": [3, 3, 4], "material": [3, 3, 4], "flag": [0, 0, 0]}, [3, 3, 4], ""),
        ({"cell_id": [0, 1, 2], "pressure": [1.0, 2.0, 2.0], "kind": [3, 3, 4]}, [3, 3, 4], "kind"),
        ({"i": [0, 0, 1], "j": [0, 1, 1]}, NONE, "i j"),
        ({"flag": [8, 8, 8], "id": [0, 1, 2]}, NONE, "flag"),
        ({"f": [8, 8, 8]}, [8, 8, 8], "f"),
        ({"global_temperature_zone": [1.0, 1.0, 2.0]}, [1, 1, 2], ""),
        ({"material_density": [7800.0, 7800.0, 2700.0]}, NONE, ""),
        ({"material": [0.5, 0.5, 1.0]}, NONE, ""),
        ({"vtkGhostType": [0, 0, 1]}, NONE, ""),
        ({"GLOBAL_IDS_CELLS": [7, 8, 9]}, NONE, ""),
        ({"elemTypes": [8, 8, 9], "origElemNums": [4, 5, 6]}, NONE, ""),
        ({"mpi_rank": [0, 0, 1]}, NONE, "mpi_rank"),
        ({"running": [2, 0, 1]}, NONE, ""),
        ({"GROUP_a": [1, 1, 0], "GROUP_b": [0, 0, 1]}, ["a", "a", "b"], ""),
        ({"GROUP_a": [1, 1, 0], "material": [1, 2, 2]}, [1, 2, 2], "GROUP_a material"),
        ({"MaterialID": [1, 1, 2, 0, 0], "Boundary ID": [0, 0, 0, 5.0, 6.0]}, [1, 1, 2, 5, 6], ""),
        (
            {"facet_tags": [np.nan] * 3 + [5, 6], "cell_tags": [1, 1, 2, -1, -1]},
            [1, 1, 2, 5, 6],
            "",
        ),
        ({"material": [1, 1, 2, 3, 4]}, [1, 1, 2, 3, 4], ""),
    ],
)
def test_an_array_needs_evidence(arrays, tags, named):
    assert chosen(arrays) == (tags, set(named.split()))


def test_the_user_chooses():
    arrays = {"material": [1, 1, 2, 0, 0], "Grain": [0, 1, 2, 7, 7], "wall": [0, 0, 0, 3.0, 4.0]}
    assert chosen(arrays, cell_tags="grain", facet_tags="wall") == ([0, 1, 2, 3, 4], set())
    assert chosen(arrays, cell_tags="Grain") == ([0, 1, 2, 7, 7], set())
    with pytest.raises(ValueError, match=r"cell_tags='part' .* has 'material', 'Grain', 'wall'"):
        chosen(arrays, cell_tags="part")
    with pytest.raises(ValueError, match=r"facet_tags='material' .* has none"):
        chosen({"material": [1, 1, 2]}, facet_tags="material")
