"""Checkpoints: the same result on other ranks, and refusals."""

import shutil
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from meshes import FIXED, WORLD, bent, box, by_position, grid, scatter, swirl
from solutions import polynomial, waves

import dolfinx_stvem as stvem
from dolfinx_stvem.util.facade import unwrap

h5py = pytest.importorskip("h5py")
TIMES = np.linspace(0, 1, 5)


def space(name, comm, scheme):
    if name == "agglomerate":
        mesh = stvem.mesh.agglomerate(box("triangle", 6, comm), 7)
    elif name == "graded":
        mesh = stvem.mesh.agglomerate(box("triangle", 6, comm), lambda x: 1 + 6 * x[0])
    elif name == "merged and curved":
        mesh = stvem.mesh.agglomerate(bent("triangle", 5, 2, swirl, comm), 7, merge_facets=True)
    else:
        mesh = (FIXED[1] | FIXED[2] | FIXED[3])[name](comm)
    if scheme == "tensor":
        return stvem.SlabSpace(mesh, by_position([0, 1], 3), scheme=scheme)
    return stvem.SlabSpace(
        mesh, by_position([1, 2], 3), substeps=by_position([1, 2], 5), scheme=scheme
    )


@pytest.mark.ranks
@pytest.mark.parametrize("scheme", ["enhanced", "tensor"])
@pytest.mark.parametrize("writers", ["one rank", "all ranks"])
@pytest.mark.parametrize(
    "name",
    [
        "two cells",
        "quadrilaterals",
        "voronoi",
        "warped hexahedra",
        "agglomerate",
        "graded",
        "merged and curved",
    ],
)
def test_a_run_resumes_on_another_number_of_ranks(name, writers, scheme, folder):
    comms = (MPI.COMM_SELF, WORLD) if writers == "one rank" else (WORLD, MPI.COMM_SELF)
    before, after = (space(name, comm, scheme) for comm in comms)
    problem, points = waves(before.mesh.dim).problem(), scatter(before.mesh.dim)
    whole = stvem.solve(problem, before, TIMES)
    if before.mesh.comm.size > 1 or WORLD.rank == 0:
        stvem.io.write_checkpoint(folder / "state.h5", whole.slabs[1])
    WORLD.barrier()
    start = stvem.io.read_checkpoint(folder / "state.h5", after)
    for times in (TIMES, TIMES[2:]):
        resumed = stvem.solve(problem, after, times, start=start)
        assert list(resumed.times) == [0.5, 0.75, 1]
        for t in (0.5, 0.6, 1):
            np.testing.assert_allclose(resumed.eval(points, t), whole.eval(points, t), atol=1e-10)
    WORLD.barrier()


@pytest.mark.parametrize(
    ("name", "make"),
    [
        ("agglomerate", lambda: stvem.mesh.agglomerate(box("triangle", 3), 5)),
        ("agglomerate", lambda: stvem.mesh.agglomerate(box("triangle", 3), 5, merge_facets=True)),
        ("warped", FIXED[3]["warped hexahedra"]),
        ("curved", lambda: stvem.mesh.from_dolfinx(bent("triangle", 3, 2, swirl))),
        ("curved_agglomerate", lambda: stvem.mesh.agglomerate(bent("tetrahedron", 2, 2, swirl), 8)),
    ],
)
def test_version_1_stays_readable(name, make):
    """Each file holds a quadratic at t = 0.5. The first release wrote it on two ranks."""
    V = stvem.SlabSpace(make(), 2)
    u, points = polynomial(V.mesh.dim, 2), scatter(V.mesh.dim)
    start = stvem.io.read_checkpoint(Path(__file__).parent / "checkpoints" / f"v1_{name}.h5", V)
    solution = stvem.solve(u.problem(), V, [0.5, 0.6], start=start)
    for t in (0.5, 0.6):
        np.testing.assert_allclose(solution.eval(points, t), u(points.T, t), atol=1e-12)


def adaptive_case(name, comm):
    """A moving source, and a tag or a marker that is true at the coarse vertices only."""
    if name == "voronoi":
        mesh = stvem.mesh.create_voronoi(comm, 6)
    elif name == "curved":
        mesh = stvem.mesh.from_dolfinx(bent("quadrilateral", 2, 2, swirl, comm))
    else:
        mesh = grid(1, 2, comm)

    def at_old_vertices(x):
        return np.isclose(x[0], 0) & np.isclose(np.sin(2 * np.pi * x[1]), 0)

    def source(x, t):
        return 50 * np.exp(-(((x[0] - 0.1 - 2 * t) / 0.08) ** 2) - (x[1] / 0.1) ** 2)

    wall = stvem.DirichletBC(0.0, "left" if name == "voronoi" else at_old_vertices)
    capacity = (lambda x: np.exp(x[0])) if name == "rod" else 1.0
    return stvem.HeatProblem(source=source, capacity=capacity, bcs=[wall]), mesh


@pytest.mark.ranks
@pytest.mark.parametrize("writers", ["one rank", "all ranks"])
@pytest.mark.parametrize(
    ("name", "tolerance"), [("rod", 2e-3), ("voronoi", 0.05), ("curved", 0.05)]
)
def test_an_adaptive_run_resumes_from_its_checkpoint_alone(name, tolerance, writers, folder):
    before, after = (MPI.COMM_SELF, WORLD) if writers == "one rank" else (WORLD, MPI.COMM_SELF)
    options = {"tolerance": tolerance, "scheme": "tensor", "time_degree": 2, "hp": name == "rod"}
    times = [0, 0.4, 3]
    whole_problem, mesh = adaptive_case(name, before)
    whole = stvem.Solution(stvem.march_adaptive(whole_problem, mesh, times, 2, **options))
    middle = max(i for i, slab in enumerate(whole.slabs) if slab.space is not whole.slabs[-1].space)
    if before.size > 1 or WORLD.rank == 0:
        stvem.io.write_checkpoint(folder / "state.h5", whole.slabs[middle])
    WORLD.barrier()

    start = stvem.io.read_checkpoint(folder / "state.h5", comm=after)
    problem, _ = adaptive_case(name, MPI.COMM_SELF)
    rest = stvem.solve_adaptive(problem, start.space.mesh, times, 2, start=start, **options)
    assert [s.num_dofs for s in rest.slabs] == [s.num_dofs for s in whole.slabs[middle + 1 :]]
    np.testing.assert_allclose(rest.times, whole.times[middle + 1 :], rtol=1e-12)
    points = scatter(start.space.mesh.dim)
    np.testing.assert_allclose(*(u.eval(points, rest.times) for u in (rest, whole)), atol=1e-7)

    onward = [
        stvem.solve(problem, start.space, [start.t1, 4], start=start),
        stvem.solve(
            whole_problem, whole.slabs[middle].space, [start.t1, 4], start=whole.slabs[middle]
        ),
    ]
    np.testing.assert_allclose(*(u.eval(points, 4) for u in onward), atol=1e-7)
    WORLD.barrier()


@pytest.mark.parametrize("budget", [10, 120])
def test_the_slabs_of_rounds_hold_their_meshes_too(budget, folder):
    problem = waves(1).problem()
    whole = stvem.solve_adaptive(problem, grid(1, 3), [0, 0.5, 1], 1, max_dofs=budget)
    stvem.io.write_checkpoint(folder / "state.h5", whole.slabs[0])
    start = stvem.io.read_checkpoint(folder / "state.h5")
    assert repr(start.space) == repr(whole.slabs[0].space)
    rest = stvem.solve_adaptive(problem, start.space.mesh, [0, 1], 1, max_dofs=budget, start=start)
    np.testing.assert_allclose(*(u.eval([0.1, 0.7], start.t1) for u in (rest, whole)), atol=1e-12)
    with pytest.raises(ValueError, match="Pass its scheme"):
        stvem.march_adaptive(
            problem, grid(1, 3), [0, 1], 1, tolerance=1, scheme="tensor", start=start
        )
    with pytest.raises(ValueError, match=r"another mesh.* read_checkpoint\(path\) alone"):
        stvem.io.read_checkpoint(folder / "state.h5", stvem.SlabSpace(grid(1, 2), 1))
    WORLD.barrier()


def melting_plate():
    melting = stvem.PhaseChange(4, 0.5, 0.501)
    problem = stvem.HeatProblem(
        conductivity=stvem.of_temperature([0.5, 0.501], [3, 1]),
        latent_heat=melting,
        bcs=stvem.NeumannBC(3, lambda x: x[0] < 1e-9),
    )
    return problem, stvem.SlabSpace(stvem.mesh.create_voronoi(WORLD, 5), 1, scheme="tensor")


def test_the_heat_of_a_front_stays_readable():
    """The file holds the plate at t = 0.3, with more heat than its polynomials show."""
    problem, V = melting_plate()
    start = stvem.io.read_checkpoint(Path(__file__).parent / "checkpoints" / "v2_front.h5", V)
    solution = stvem.solve(problem, V, [0.3, 0.4], start=start)
    assert [solution.heat(t) for t in (0.3, 0.4)] == pytest.approx([0.9, 1.2], rel=1e-9)


def test_version_2_stays_readable():
    """The file holds a quadratic at t = 0.5 on a refined Voronoi mesh, written on two ranks."""
    start = stvem.io.read_checkpoint(Path(__file__).parent / "checkpoints" / "v2_adaptive.h5")
    mesh = start.space.mesh
    assert mesh.num_cells_global == 7 and mesh.facet_tags[1] == "left"
    u, points = polynomial(2, 2), scatter(2)
    options = {"tolerance": 1e-3, "scheme": "tensor", "start": start}
    solution = stvem.solve_adaptive(u.problem(), mesh, [0, 5], 1, **options)
    for t in (0.5, 5):
        np.testing.assert_allclose(solution.eval(points, t), u(points.T, t), atol=1e-10)


@pytest.mark.parametrize(
    "table", ["pieces/address", "pieces/cell", "roots/facet_codes", "roots/nodes"]
)
def test_a_mesh_that_does_not_fit_together_is_refused(table, folder):
    path = folder / "state.h5"
    if WORLD.rank == 0:
        shutil.copy(Path(__file__).parent / "checkpoints" / "v2_adaptive.h5", path)
        with h5py.File(path, "r+") as file:
            file[table][-1] += 1000
    WORLD.barrier()
    with pytest.raises(ValueError, match="damaged"):
        stvem.io.read_checkpoint(path)
    WORLD.barrier()


@pytest.fixture
def stored(folder):
    V = stvem.SlabSpace(grid(2, 3), 2)
    stvem.io.write_checkpoint(folder / "state.h5", next(stvem.march(waves(2).problem(), V, TIMES)))
    yield folder / "state.h5", V
    WORLD.barrier()


@pytest.mark.ranks
def test_another_mesh_or_space_is_refused(stored):
    path, V = stored
    for mesh in (
        grid(2, 4),
        grid(2, 2),
        grid(1, 9),
        FIXED[2]["quadrilaterals"](),
        FIXED[2]["triangles"](),
    ):
        with pytest.raises(ValueError, match="another mesh"):
            stvem.io.read_checkpoint(path, stvem.SlabSpace(mesh, 2))
    for degree, options in (
        (1, {}),
        (2, {"scheme": "enhanced"}),
        (1, {"scheme": "tensor"}),
        (2, {"substeps": 2}),
    ):
        with pytest.raises(ValueError, match="another space"):
            stvem.io.read_checkpoint(path, stvem.SlabSpace(V.mesh, degree, **options))
    with pytest.raises(ValueError, match="not one of the times"):
        stvem.march(stvem.HeatProblem(), V, [0, 1], start=stvem.io.read_checkpoint(path, V))
    with pytest.raises(ValueError, match="holds no mesh"):
        stvem.io.read_checkpoint(path)
    with pytest.raises(FileNotFoundError):
        stvem.io.read_checkpoint(path if WORLD.rank < WORLD.size - 1 else path.with_name("no"), V)


@pytest.mark.parametrize(
    ("attributes", "message"),
    [({"version": 3}, "version 3, which is newer"), ({"format": "x"}, "not a checkpoint")],
)
def test_a_newer_or_foreign_file_is_refused(stored, attributes, message):
    path, V = stored
    if WORLD.rank == 0:
        with h5py.File(path, "r+") as file:
            file.attrs.update(attributes)
    WORLD.barrier()
    with pytest.raises(ValueError, match=message):
        stvem.io.read_checkpoint(path, V)


@pytest.mark.parametrize("key", ["memory_limit", "memory_age", "memory_spent"])
def test_an_incomplete_restart_state_is_refused(key, folder):
    path = folder / "state.h5"
    if WORLD.rank == 0:
        shutil.copy(Path(__file__).parent / "checkpoints" / "v2_adaptive.h5", path)
        with h5py.File(path, "r+") as file:
            del file.attrs[key]
    WORLD.barrier()
    with pytest.raises(ValueError, match=f"damaged.*{key}"):
        stvem.io.read_checkpoint(path)
    WORLD.barrier()


def test_damage_is_refused_or_harmless(stored):
    path, V = stored
    good, expected = path.read_bytes(), stvem.io.read_checkpoint(path, V)
    rng, refused = np.random.default_rng(0), 0
    for trial in range(40):
        data, place = bytearray(good), rng.integers(len(good))
        data[place] ^= 1 << rng.integers(8)
        copy = path.with_name(f"{trial}_{WORLD.rank}.h5")
        copy.write_bytes(data if trial % 8 else good[:place])
        try:
            found = stvem.io.read_checkpoint(copy, V)
        except ValueError as error:
            assert "damaged" in str(error)
            refused += 1
        else:
            assert found.t1 == expected.t1 and (unwrap(found).star == unwrap(expected).star).all()
    assert refused > 20
