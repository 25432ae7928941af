"""Exodus files: their containers, elements, sides and ids."""

import numpy as np
import pytest
import scipy.io
from formats_samples import (
    POINTS,
    contents,
    facet_points,
    is_house,
    named,
    one_worker,  # noqa: F401
    rows,
    write,
)

from dolfinx_stvem.formats import read

pytestmark = pytest.mark.serial

HOUSE = [(30, "Brick Walls", "QUAD4", [[1, 2, 3, 4]]), (7, "roof", "TRI3", [[4, 3, 5]])]
CUBE = np.array([(x, y, z) for z in (0, 1) for x, y in POINTS[:4]])


def exodus(folder, points, blocks, side_sets=(), node_sets=(), more=(), open_file=None):
    """Write a file. A block is (id, name, type, cells), and a set is (id, name, members).

    ``more`` has further variables, each with the names of its dimensions and its values.
    """
    variables = {f"coord{a}": (["num_nodes"], x) for a, x in zip("xyz", points.T, strict=False)}
    variables["node_num_map"] = ["num_nodes"], np.arange(len(points), 0, -1)
    variables["dimension"] = ["num_dim"], np.zeros(points.shape[1])
    for prefix, items in {"eb": blocks, "ss": side_sets, "ns": node_sets}.items():
        if items:
            names = np.array([item[1] for item in items], "S33").view("S1").reshape(-1, 33)
            variables[f"{prefix}_prop1"] = [f"num_{prefix}"], [item[0] for item in items]
            variables[f"{prefix}_names"] = [f"num_{prefix}", "len_name"], names
    types = {}
    for k, (*_, kind, cells) in enumerate(blocks, start=1):
        name = f"facconn{k}" if kind == "NFACED" else f"connect{k}"
        types[name] = kind
        variables[name] = [f"num_el_in_blk{k}", f"width{k}"], cells
        if kind in ("NSIDED", "NFACED"):
            variables[name] = [f"width{k}"], np.concatenate(cells)
            variables[f"ebepecnt{k}"] = [f"num_el_in_blk{k}"], list(map(len, cells))
    for k, (*_, pairs) in enumerate(side_sets, start=1):
        for name, values in zip(("elem", "side"), np.transpose(pairs), strict=True):
            variables[f"{name}_ss{k}"] = [f"num_side_ss{k}"], values
    for k, (*_, nodes) in enumerate(node_sets, start=1):
        variables[f"node_ns{k}"] = [f"num_nod_ns{k}"], nodes

    with (open_file or scipy.io.netcdf_file)(folder / "mesh.e", "w") as file:
        file.createDimension("time_step", None)
        file.createVariable("time_whole", "d", ["time_step"])
        for name, (axes, values) in (variables | dict(more)).items():
            values = np.asarray(values)
            for axis, length in zip(axes, values.shape, strict=True):
                if axis not in file.dimensions:
                    file.createDimension(axis, length)
            variable = file.createVariable(
                name, {"i": "i", "f": "d", "S": "c"}[values.dtype.kind], axes
            )
            variable[:] = values
            if name in types:
                variable.elem_type = types[name]
    return folder / "mesh.e"


def house(folder, **options):
    sets = [(7, "Tiles", [(2, 2), (2, 3)])], [(7, "floor", [1, 2])]
    return exodus(folder, np.add(POINTS, [1e-10, 0]), HOUSE, *sets, **options)


def test_ids_names_and_digits_are_kept(tmp_path):
    mesh = read(house(tmp_path))
    assert mesh.points[0, 0] == 1e-10
    assert mesh.cell_names == {"Brick Walls": 30, "roof": 7}
    assert mesh.facet_names == {"Tiles": 7, "floor": 8}
    cells, facets = named(mesh)
    assert cells == pytest.approx({"Brick Walls": 1, "roof": 1 / 8})
    assert facets == pytest.approx({"Tiles": np.sqrt(1.25), "floor": 1})


@pytest.mark.parametrize("kind", ["NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", "NETCDF4"])
@pytest.mark.filterwarnings("ignore:numpy.* size changed", "ignore::DeprecationWarning")
def test_every_format_of_netcdf(tmp_path, kind):
    netcdf = pytest.importorskip("netCDF4")
    expected = contents(read(house(tmp_path)))
    path = house(tmp_path, open_file=lambda *arguments: netcdf.Dataset(*arguments, format=kind))
    assert contents(read(path)) == expected


def test_a_file_that_is_cut_short_or_has_an_absurd_count(tmp_path):
    data = house(tmp_path).read_bytes()
    absurd = data.replace(b"num_nodes\0\0\0\0\0\0\5", b"num_nodes\0\0\0\x7f\0\0\5")
    assert absurd != data
    for damaged in (absurd, *(data[:size] for size in range(4, len(data) - 8, 37))):
        with pytest.raises(ValueError, match=r"bad\.exo: bytes 0 to \d+: .*damaged"):
            read(write(tmp_path, "bad.exo", damaged))


HEXAHEDRON = "0 1 2 3 4 5 6 7 01 12 23 30 04 15 26 37 45 56 67 74"
PRISM = "0 1 3 4 5 7 01 13 30 04 15 37 45 57 74"
TETRAHEDRON = "0 1 3 4 01 13 30 04 14 34"


@pytest.mark.parametrize(
    ("kind", "nodes", "sides"),
    [
        ("HEX20", HEXAHEDRON, "1256 2367 3478 1458 1234 5678"),
        ("HEX27", HEXAHEDRON + " 06 02 46 07 16 05 36", "1256"),
        ("WEDGE18", PRISM + " 05 17 07", "1245 2356 1346 123 456"),
        ("WEDGE16", PRISM + " 013457", "1245"),
        ("TETRA14", TETRAHEDRON + " 013 014 134 034", "124 234 134 123"),
        ("PYRAMID14", "0 1 2 3 4 01 12 23 30 04 14 24 34 02", "125 235 345 145 1234"),
    ],
    ids=lambda value: value.split()[0],
)
def test_nodes_and_sides_have_the_numbers_of_the_manual(tmp_path, kind, nodes, sides):
    """Each node is the mean of some corners of a cube. One in a wrong place would bend the cell."""
    x = np.array([CUBE[list(map(int, node))].mean(axis=0) for node in nodes.split()])
    sets = [(k, "", [(1, k)]) for k in range(1, len(sides.split()) + 1)]
    mesh = read(exodus(tmp_path, x, [(1, "", kind, [1 + np.arange(len(x))])], sets))
    assert mesh.points.shape[1] == 3 and mesh.curved == ()
    found = ["".join(map(str, sorted(group.values + 1))) for group in mesh.facet_groups.values()]
    assert found == sides.split()


def test_the_sides_of_a_rod_are_its_ends(tmp_path):
    blocks = [(1, "", "BAR2", [[1, 2], [2, 3]])]
    mesh = read(exodus(tmp_path, np.array([[0.0], [1], [3]]), blocks, [(4, "tip", [(2, 2)])]))
    assert len(mesh.loops) == 2 and facet_points(mesh, 4).tolist() == [[3]]


def test_polygons_and_polyhedra(tmp_path):
    blocks = [(1, "", "NSIDED", [[1, 2, 3, 4], [4, 3, 5]])]
    mesh = read(exodus(tmp_path, POINTS, blocks, [(1, "", [(2, 2)])]))
    assert is_house(mesh) and rows(mesh.facet_groups[1]) == [[2, 4]]

    faces = {"fbconn1": (["corners"], [1, 2, 4, 1, 2, 5, 2, 4, 5, 1, 4, 5])}
    faces |= {"fbepecnt1": (["faces"], [3] * 4), "fa_prop1": (["num_fa_blk"], [1])}
    blocks = [(1, "solid", "NFACED", [[4, 1, 2, 3]])]
    mesh = read(exodus(tmp_path, CUBE, blocks, [(1, "slope", [(1, 4)])], more=faces))
    assert named(mesh) == (pytest.approx({"solid": 1 / 6}), pytest.approx({"slope": 0.75**0.5}))


def test_a_name_of_several_blocks_selects_them_all(tmp_path):
    mesh = read(exodus(tmp_path, POINTS, [(id_, "steel", *rest) for id_, _, *rest in HOUSE]))
    groups = {tag: cells.tolist() for tag, cells in mesh.cell_groups.items()}
    assert groups == {30: [0], 7: [1], mesh.cell_names["steel"]: [0, 1]}


@pytest.mark.parametrize(
    ("side_set", "ids", "floor", "wall"),
    [
        (None, (2, 3), {1, 2}, {3}),
        (None, (2, 1), {2}, {1}),
        (5, (100, 200), {6, 100}, {7, 200}),
        (5, (200, 100), {7, 200}, {6, 100}),
        (1, (1, 2), {4}, {2, 3}),
    ],
)
def test_a_node_set_has_its_id_and_never_that_of_another(tmp_path, side_set, ids, floor, wall):
    side_sets = [(side_set, "", [(2, 2)])] if side_set else []
    node_sets = [(ids[0], "floor", [1, 2]), (ids[1], "wall", [2, 3])]
    mesh = read(exodus(tmp_path, POINTS, HOUSE, side_sets, node_sets))
    for name, tags, edge in (("floor", floor, [[0, 1]]), ("wall", wall, [[1, 2]])):
        assert {tag for tag, group in mesh.facet_groups.items() if rows(group) == edge} == tags
        assert mesh.facet_names[name] in tags


def test_names_of_node_sets_may_differ_only_in_case(tmp_path):
    mesh = read(exodus(tmp_path, POINTS, HOUSE, [], [(10, "A", [1, 2]), (20, "a", [2, 3])]))
    assert mesh.facet_names == {"A": 10, "a": 20}


def test_blocks_of_edges_are_counted_in_the_order_of_their_ids(tmp_path):
    """The id of a block of points is no facet tag, and so does not displace one."""
    lower = [(9, "", "BAR2", [[1, 2]]), (8, "", "BAR2", [[2, 3]]), (1, "mass", "SPHERE", [[5]])]
    with pytest.warns(UserWarning, match="'mass' of points"):
        mesh = read(exodus(tmp_path, POINTS, [*HOUSE, *lower]))
    edges = {tag: rows(group) for tag, group in mesh.facet_groups.items()}
    assert edges == {1: [[1, 2]], 8: [[1, 2]], 2: [[0, 1]], 9: [[0, 1]]}


def test_shells_of_different_thicknesses_are_named(tmp_path):
    def shells(*thicknesses):
        blocks = [(1, "wall", "SHELL4", [[1, 2, 3, 4]]), (2, "roof", "TRISHELL3", [[4, 3, 5]])]
        more = {f"attrib{k}": (["one", "once"], [[t]]) for k, t in enumerate(thicknesses, start=1)}
        return exodus(tmp_path, POINTS, blocks, more=more)

    assert is_house(read(shells(0.1, 0.1)))
    with pytest.warns(UserWarning, match="thicknesses .* 'wall', 'roof'"):
        read(shells(0.1, 0.2))


def test_shells_on_a_solid_are_facets_with_their_id(tmp_path):
    blocks = [(1, "", "HEX8", [range(1, 9)]), (4, "skin", "SHELL4", [[5, 6, 7, 8]])]
    mesh = read(exodus(tmp_path, CUBE, blocks, [(1, "hot", [(2, 1)])]))
    assert mesh.facet_names == {"hot": 1, "skin": 4}
    assert rows(mesh.facet_groups[1]) == rows(mesh.facet_groups[4]) == [[4, 5, 6, 7]]


def test_the_faces_of_a_flat_mesh_of_shells_are_no_facets(tmp_path):
    blocks = [(1, "", "SHELL4", [[1, 2, 3, 4]]), (2, "", "TRI3", [[4, 3, 5]])]
    sets = [(1, "edges", [(1, 3), (2, 4)]), (2, "heated", [(1, 1), (2, 2)])]
    with pytest.warns(UserWarning, match="2 of the 2 sides of 'heated' are left out"):
        mesh = read(exodus(tmp_path, np.pad(POINTS, ((0, 0), (0, 1))), blocks, sets))
    assert is_house(mesh) and rows(mesh.facet_groups[1]) == [[0, 1], [2, 4]]


def test_triangles_with_three_coordinates_may_count_their_edges_from_1(tmp_path):
    sets = [(1, "", [(2, 2), (2, 3)])]
    mesh = read(exodus(tmp_path, np.pad(POINTS, ((0, 0), (0, 1))), HOUSE, sets))
    assert rows(mesh.facet_groups[1]) == [[2, 4], [4, 3]]


def test_what_is_left_out_is_named_and_later_elements_keep_their_numbers(tmp_path):
    blocks = [(1, "joint", "SUPER", [[1, 2]]), (2, "mass", "SPHERE", [[5]]), *HOUSE]
    more = {"els_prop1": (["num_els"], [9]), "global": (["num_elems_global"], [0] * 10)}
    more |= {"ed_prop1": (["num_ed_blk"], [3]), "fa_prop1": (["num_fa_blk"], [4])}
    more |= {"assembly_entity5": (["num_entity_assembly5"], [30, 7])}
    path = exodus(tmp_path, POINTS, blocks, [(1, "", [(3, 1)])], [(1, "tip", [5])], more)
    with pytest.warns(UserWarning) as caught:
        mesh = read(path)
    said = " ".join(str(warning.message) for warning in caught)
    for name in ("'joint' of the type SUPER", "'mass'", "'tip'", "set_9", "other 6 elements"):
        assert name in said
    assert all(name in said for name in ("edge_block_3", "face_block_4", "assembly_entity5"))
    assert is_house(mesh) and rows(mesh.facet_groups[1]) == [[0, 1]]
