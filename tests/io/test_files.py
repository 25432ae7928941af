"""ParaView series, read back with VTK, and meshes from files."""

from xml.etree import ElementTree

import numpy as np
import pytest
from meshes import ALL, WORLD, box, by_position, grid, scatter, tags
from solutions import overshoots, polynomial, waves

import dolfinx_stvem as stvem

pyvista = pytest.importorskip("pyvista")


def listed(path):
    WORLD.barrier()
    entries = list(ElementTree.parse(path).iter("DataSet"))
    WORLD.barrier()
    return {float(e.get("timestep")): path.parent / e.get("file") for e in entries}


@pytest.mark.parametrize(
    "name", ["two cells", "quadrilaterals", "voronoi", "hexahedra", "warped hexahedra", "prisms"]
)
def test_a_series_holds_temperature_flux_and_polytopes(name, folder):
    mesh = ALL[name]()
    u, path = polynomial(mesh.dim, 3), folder / "a <b> & 'ü'.pvd"
    with stvem.io.VTKWriter(path, times=[0.7, 0, 0.25, 0.5]) as writer:
        for slab in stvem.march(u.problem(2.0), stvem.SlabSpace(mesh, 3), [0, 0.5, 1]):
            writer.write(slab)
    assert list(listed(path)) == [0, 0.25, 0.5, 0.7]
    reader = pyvista.get_reader(path)
    reader.set_active_time_value(0.7)
    data = reader.read()[0]
    np.testing.assert_allclose(data["temperature"], u(data.points.T, 0.7), atol=1e-11)
    np.testing.assert_allclose(
        data["heat_flux"].T[: mesh.dim], -2 * u.gradient(data.points.T, 0.7), atol=1e-10
    )
    assert len(np.unique(data["polytope"])) == mesh.num_cells_global
    # Between the nodes, VTK is right only if they come in its order.
    points = np.pad(scatter(mesh.dim, 10), ((0, 0), (0, 3 - mesh.dim)))
    sampled = pyvista.PolyData(points).sample(data)["temperature"]
    np.testing.assert_allclose(sampled, u(points.T, 0.7), atol=1e-3)
    WORLD.barrier()


@pytest.mark.slow
def test_arrays_are_compressed_and_inline_and_a_polytope_shares_its_points(folder):
    """So the file is plain XML, which every version of ParaView parses."""
    background = box("quadrilateral", 160)
    mesh = stvem.mesh.from_dolfinx(
        background, labels=tags(background, 2, lambda x: 1 + (x[0] > 0.5))
    )
    u = polynomial(2, 1)
    solution = stvem.solve(u.problem(), stvem.SlabSpace(mesh, 2), [0, 1])
    stvem.io.VTKWriter(folder / "u").write(solution, 1)
    data = pyvista.read(listed(folder / "u.pvd")[1])
    assert data.n_points == pytest.approx(2 * 161 * 321, rel=0.02)  # in several blocks
    np.testing.assert_allclose(data["temperature"], u(data.points.T, 1), atol=1e-9)
    for piece in folder.glob("u/*.vtu"):
        root = ElementTree.parse(piece).getroot()
        assert root.get("compressor") == "vtkZLibDataCompressor"
        assert {array.get("format") for array in root.iter("DataArray")} == {"binary"}
    WORLD.barrier()


@pytest.mark.ranks
def test_digits_count_from_the_range_of_a_field_on_all_ranks(folder):
    mesh = stvem.mesh.create_voronoi(WORLD, 100)
    problem = stvem.HeatProblem(initial=lambda x: 300 + 1e-3 * np.sin(3 * x[0] + x[1]))
    solution = stvem.solve(problem, stvem.SlabSpace(mesh, 3), [0, 1e-3])
    data = {}
    sizes = {}
    for digits in (None, 4):
        stvem.io.VTKWriter(folder / f"{digits}", digits=digits).write(solution, 1e-3)
        data[digits] = pyvista.read(listed(folder / f"{digits}.pvd")[1e-3])
        sizes[digits] = sum(path.stat().st_size for path in folder.glob(f"{digits}/*.vtu"))
    exact = data[None]
    scales = {
        "temperature": np.ptp(exact["temperature"]),
        "heat_flux": abs(exact["heat_flux"]).max(),
    }
    for name, scale in scales.items():
        assert 1e-5 < abs(data[4][name] - exact[name]).max() / scale <= 5e-5
    assert abs(data[4].points - exact.points).max() < 1e-5
    assert sizes[4] < sizes[None] / 2
    with pytest.raises(ValueError, match="digits must be between 1 and 16"):
        stvem.io.VTKWriter(folder / "u", digits=0)
    WORLD.barrier()


@overshoots
def test_indicators_and_bounds_are_written(folder):
    problem = stvem.HeatProblem(initial=800, bcs=[stvem.DirichletBC(400)])
    V = stvem.SlabSpace(grid(2, 4), 2, substeps=by_position([1, 2], 0))
    solution = stvem.solve(problem, V, [0, 1e-3, 2e-3])
    indicators = stvem.estimate(problem, solution)
    stvem.io.VTKWriter(folder / "u").write(solution, bounds=(400, 800), indicators=indicators)
    files = listed(folder / "u.pvd")
    assert list(files) == [0, 1e-3, 2e-3]
    data = pyvista.read(files[1e-3])
    assert data["temperature"].min() >= 400 and data["temperature"].max() <= 800
    values = np.concatenate(
        WORLD.allgather(indicators.to_function(1e-3).x.array[: V.mesh.num_cells])
    )
    np.testing.assert_array_equal(np.sort(data["indicator"]), np.sort(values))
    squares = WORLD.allreduce(sum((values**2).sum() for values in indicators.elements))
    assert indicators.total**2 == pytest.approx(squares)


def test_solution_and_indicators_agree_on_the_slab_of_a_time(folder):
    """Round-off on the scale of the long slab lies far outside the short one before it."""
    problem = stvem.HeatProblem(source=lambda x, t: x[0])
    spaces = [stvem.SlabSpace(grid(1, n), 1) for n in (3, 5)]
    solution = stvem.solve(problem, spaces, [0, 1e-3, 1e3])
    indicators = stvem.estimate(problem, solution)
    stvem.io.VTKWriter(folder / "u").write(solution, [1e-3 + 1e-6, 1], indicators=indicators)
    assert [pyvista.read(file).n_cells for file in listed(folder / "u.pvd").values()] == [3, 5]
    WORLD.barrier()


def test_a_resumed_run_continues_its_series_and_a_new_one_replaces_it(folder):
    problem, V, path = waves(2).problem(), stvem.SlabSpace(grid(2, 2), 1), folder / "u.pvd"
    first = stvem.solve(problem, V, [0, 1, 2, 3])
    stvem.io.VTKWriter(path).write(first)
    stvem.io.VTKWriter(path).write(stvem.solve(problem, V, [1, 1.5], start=first.slabs[0]))
    files = listed(path)
    assert list(files) == [0, 1, 1.5]
    assert len(set(files.values())) == 3
    stvem.io.VTKWriter(path).write(first, 2.5)
    assert list(listed(path)) == [2.5]


@pytest.mark.ranks
def test_file_errors_reach_every_rank(folder):
    with pytest.raises(FileNotFoundError):
        stvem.io.read_mesh(WORLD, folder / "missing.msh")
    if WORLD.rank == 0:
        (folder / "bow.off").write_text("OFF\n4 1 0\n0 0 0\n1 0 0\n0 1 0\n1 1 0\n4 0 1 2 3\n")
    with pytest.raises(ValueError, match=r"bow\.off.*cross"):
        stvem.io.read_mesh(WORLD, folder / "bow.off")
    solution = stvem.solve(stvem.HeatProblem(), stvem.SlabSpace(grid(1, 1 + WORLD.size), 1), [0, 1])
    with pytest.raises(OSError, match="Check the folder"):
        stvem.io.VTKWriter(folder / "bow.off" / "u.pvd").write(solution)


GMSH = """$MeshFormat\n2.2 0 8\n$EndMeshFormat
$PhysicalNames\n5\n1 1 "cold"\n1 2 "hot"\n2 3 "wood"\n2 4 "steel"\n2 5 "all"\n$EndPhysicalNames
$Nodes\n6\n1 0 0 0\n2 1 0 0\n3 3 0 0\n4 0 1 0\n5 1 1 0\n6 3 1 0\n$EndNodes
$Elements\n8\n1 1 2 1 1 1 4\n2 1 2 2 2 3 6
3 3 2 3 1 1 2 5 4\n4 2 2 4 2 2 3 6\n5 2 2 4 2 2 6 5
6 3 2 5 1 1 2 5 4\n7 2 2 5 2 2 3 6\n8 2 2 5 2 2 6 5\n$EndElements
"""


def test_names_and_overlapping_groups_stay_with_their_cells(folder):
    if WORLD.rank == 0:
        (folder / "wall.msh").write_text(GMSH)
    mesh = stvem.io.read_mesh(WORLD, folder / "wall.msh")
    assert mesh.cell_tags == {3: "wood", 4: "steel", 5: "all"}
    bcs = [stvem.DirichletBC(0, "cold"), stvem.DirichletBC(3, "hot")]
    V = stvem.SlabSpace(mesh, 1)
    problem = stvem.HeatProblem(conductivity={"wood": 1, 4: 4}, capacity={"all": 1e-12}, bcs=bcs)
    solution = stvem.solve(problem, V, [0, 1])
    assert solution.eval([1, 0.5], 1) == pytest.approx(2)
    assert solution.heat_flow("hot") == pytest.approx(2)
    with pytest.raises(ValueError, match=r"several values.*'wood', 'all'"):
        stvem.solve(stvem.HeatProblem(capacity={"wood": 1, "all": 2}), V, [0, 1])


@pytest.mark.ranks
def test_what_is_left_out_of_a_file_is_named_on_every_rank(folder):
    text = GMSH.replace("$Elements\n8\n", "$Elements\n10\n9 15 2 7 1 1\n10 1 2 2 2 1 6\n")
    if WORLD.rank == 0:
        (folder / "wall.msh").write_text(text)
    with pytest.warns(UserWarning) as caught:
        stvem.io.read_mesh(WORLD, folder / "wall.msh")
    points, link = (str(warning.message) for warning in caught)
    assert "7 of points are left out" in points and "1 of the 2 facets with tag 2 ('hot')" in link


PIPE = """*NODE\n1, 1, 0\n2, 2, 0\n3, 2, 1\n4, 1, 1\n*ELEMENT, TYPE=DCAX4\n1, 1, 2, 3, 4
*SURFACE, NAME=inside\n1, S4
"""


@pytest.mark.ranks
def test_axisymmetric_elements_are_not_solved_as_plane_ones_in_silence(folder):
    if WORLD.rank == 0:
        (folder / "pipe.inp").write_text(PIPE)
    mesh = stvem.io.read_mesh(WORLD, folder / "pipe.inp")
    data = {"source": 1.0, "bcs": [stvem.DirichletBC(0, "inside")]}
    pipe = stvem.HeatProblem(**data, symmetry="axial")
    flow = stvem.solve_steady(pipe, stvem.SlabSpace(mesh, 1)).heat_flow("inside")
    assert abs(flow) == pytest.approx(3 * np.pi)
    for section in (mesh, stvem.mesh.agglomerate(mesh, 2)):
        with pytest.warns(UserWarning, match='symmetry="axial"'):
            stvem.solve_steady(stvem.HeatProblem(**data), stvem.SlabSpace(section, 1))


def test_tags_of_a_mesh_of_intervals():
    mesh = stvem.mesh.create_voronoi(WORLD, 5, dim=1)
    problem = stvem.HeatProblem(
        capacity=1e-12, bcs=[stvem.DirichletBC(1, "left"), stvem.DirichletBC(3, "right")]
    )
    assert stvem.solve(problem, stvem.SlabSpace(mesh, 1), [0, 1]).eval([0.25], 1) == pytest.approx(
        1.5
    )


@pytest.mark.serial
def test_a_series_grows_in_place_and_is_complete_after_each_write(folder):
    """To write the whole list anew would cost the square of the number of steps."""
    u = stvem.solve(stvem.HeatProblem(source=1.0), stvem.SlabSpace(grid(1, 2), 1), [0, 1])
    path = folder / "u.pvd"
    writer = stvem.io.VTKWriter(path)
    times = []

    def write(t):
        times.append(t)
        writer.write(u, t)
        files = listed(path)
        assert list(files) == sorted(set(times))
        for time, file in files.items():
            np.testing.assert_allclose(pyvista.read(file)["temperature"], time, atol=1e-12)

    write(0.1)
    with path.open() as first:
        for t in (0.2, 0.5, 0.2):
            write(t)
        assert first.read() == path.read_text()
    write(0.3)
    write(0.6)
    path.unlink()
    write(0.7)
