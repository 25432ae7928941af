"""The user's own DOLFINx functions in a series, read back with VTK."""

import basix.ufl
import dolfinx
import numpy as np
import pytest
from meshes import ALL, WORLD, box, refiner, tags
from solutions import held

import dolfinx_stvem as stvem

pyvista = pytest.importorskip("pyvista")


def function(mesh, element, values, name="f"):
    f = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, element), name=name)
    f.interpolate(values)
    return f


def read(path, t=0):
    WORLD.barrier()
    reader = pyvista.get_reader(path)
    reader.set_active_time_value(t)
    data = reader.read()[0]
    WORLD.barrier()
    return data


def stepped(mesh):
    """The function x, plus 1 in the cells right of x = 0.5."""
    f = function(mesh, ("DG", 1), lambda x: x[0], "stepped")
    f.interpolate(lambda x: x[0] + 1, tags(mesh, 2, lambda x: x[0] > 0.5).find(1))
    return f


def assert_stepped(data):
    nodes = data.cell_connectivity.reshape(data.n_cells, -1)
    x = data.points[nodes, 0]
    assert data["stepped"][nodes] == pytest.approx(x + (x.mean(axis=1, keepdims=True) > 0.5))


@pytest.mark.ranks
def test_functions_of_all_kinds_are_read_at_each_write(folder):
    mesh = box("triangle", 2)
    rows = stvem.mesh.from_dolfinx(mesh, labels=tags(mesh, 2, lambda x: 1 + (x[1] > 0.5)))
    odd = 'a <b> & "ü"'
    cubic = function(mesh, ("P", 3), lambda x: x[0] ** 3, odd)
    symmetric = basix.ufl.element("P", "triangle", 1, shape=(2, 2), symmetry=True)
    others = {
        "flow": function(mesh, ("RT", 1), lambda x: x[:2]),
        "stress": function(mesh, symmetric, lambda x: x[[0, 1, 1, 0]]),
        "centre": function(mesh, ("DG", 0, (2,)), lambda x: x[:2]),
        "stepped": stepped(mesh),
    }
    path = folder / "u.pvd"
    with stvem.io.VTKWriter(path, functions=cubic) as writer:
        for slab in stvem.march(stvem.HeatProblem(source=1.0), stvem.SlabSpace(rows, 1), [0, 1, 2]):
            cubic.x.array[:] *= 2
            writer.write(slab, functions=others if slab.t1 == 2 else ())
    first, last = read(path, 1), read(path, 2)
    assert (
        first[odd] == pytest.approx(2 * first.points[:, 0] ** 3) and "flow" not in first.point_data
    )
    x, y, zero = last.points.T
    assert last[odd] == pytest.approx(4 * x**3) and last["temperature"] == pytest.approx(2)
    assert last["flow"] == pytest.approx(last.points)
    assert last["stress"] == pytest.approx(np.column_stack([x, y, zero, y, x, *[zero] * 4]))
    assert last.cell_data["centre"] == pytest.approx(last.cell_centers().points)
    assert_stepped(last)
    between = pyvista.PolyData([(0.3, 0.1, 0.0)]).sample(last)[odd]
    assert between == pytest.approx(4 * 0.3**3, abs=1e-3)


@pytest.mark.ranks
def test_functions_on_other_meshes(folder):
    mesh = box("quadrilateral", 2)
    coarse = stvem.mesh.from_dolfinx(mesh)
    fine, _ = refiner(coarse)(coarse, np.ones(coarse.num_cells, dtype=int))
    state = held(fine, lambda x: x[0])
    half = dolfinx.mesh.create_submesh(mesh, 2, tags(mesh, 2, lambda x: x[0] < 0.5).find(1))[0]
    functions = [stepped(mesh), function(half, ("P", 1), lambda x: x[1])]
    with pytest.warns(UserWarning, match="'f' covers only a part"):
        stvem.io.VTKWriter(folder / "u.pvd", digits=9).write(state, functions=functions)
    data = read(folder / "u.pvd")
    assert_stepped(data)
    expected = np.where(data["stepped"] < 1, data.points[:, 1], np.nan)
    assert data["f"] == pytest.approx(expected, nan_ok=True)


@pytest.mark.ranks
def test_bad_functions_are_refused_before_anything_is_written(folder):
    state = held(ALL["comb"](), lambda x: x[0])
    f = function(state.space.mesh.background, ("P", 1), lambda x: x[0])
    far = box("triangle", 2)
    far.geometry.x[:, 0] += 5
    for functions, error, message in [
        ([f, f.copy()], ValueError, "another array with the name 'f'"),
        (state.to_function(), ValueError, "name 'temperature'"),
        ({"a\0": f}, ValueError, "one line of text"),
        (2 * f, TypeError, "must be a Function"),
        (function(far, ("P", 1), lambda x: x[0]), ValueError, "outside the body"),
        (function(box("interval", 4), ("P", 1), lambda x: x[0]), ValueError, "dimension 1"),
    ]:
        with pytest.raises(error, match=message):
            stvem.io.VTKWriter(folder / "u.pvd").write(state, functions=functions)
    assert not list(folder.iterdir())
