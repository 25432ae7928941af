"""Decomposed cases of OpenFOAM, on more and on fewer ranks than they have subdomains."""

import shutil
import warnings

from mpi4py import MPI

import numpy as np
import pytest
from foam_cases import Files, bricks, ends, shaken, write_case
from foam_decomposition import decompose
from shares import on_first_rank, read_share, same_shares, summary

import dolfinx_stvem as stvem
from dolfinx_stvem.formats.openfoam import portions

pytestmark = pytest.mark.ranks
COMM = MPI.COMM_WORLD
ZONES = {"nothing": [], "steel": [26, 1, 0], "all": list(range(27))}
SCATTERED = np.arange(27) * 7 % 5
LAYERS = np.arange(27) // 9


def sides(face, cell):
    if abs(face[0] - 1 / 3) < 0.1 and 0.1 < min(face[1:]) <= max(face[1:]) < 0.9:
        return "front" if cell[0] < 1 / 3 else "back"
    return ends(face, cell)


def part(case, style="", patches=sides, zones=ZONES, scale=1):
    """Warped bricks with zones, and a baffle with an inner point between the first two layers."""

    def baffle(x):
        return abs(x[0] - 1 / 3) < 0.1 and max(x[1:]) < 0.6

    points, cells = shaken(1, 0.04)
    whole = write_case(case, points, cells, patches, zones, baffle, style)
    files = Files(whole, style)
    files.write("points", files.vectors(scale * points))
    files.zones("face", {"cut": list(range(0, 40, 3))})
    return whole


def decomposed(folder, subdomains=LAYERS, style="", **options):
    """Write the cases ``whole`` and ``case``, of which the second has only processors."""
    count = 1 + max(subdomains) + ("empty" in style)
    on_first_rank(
        lambda: decompose(
            part(folder / "whole", **options), folder / "case", subdomains, style, count
        )
    )
    return folder / "case"


@pytest.mark.parametrize(
    ("subdomains", "style"),
    [
        (SCATTERED, ""),
        (LAYERS.clip(max=1), "binary compact unaddressed"),
        (LAYERS, "gzip empty"),
        (SCATTERED, "collated binary compact empty"),
        (SCATTERED, "grouped gzip unaddressed"),
        (0 * LAYERS, "collated"),
    ],
)
def test_the_shares_make_the_whole_mesh(folder, subdomains, style):
    case = decomposed(folder, subdomains, style)
    same_shares(read_share(case), read_share(folder / "whole"), "unaddressed" not in style)


def test_the_temperatures_are_those_of_the_whole_mesh(folder):
    case = decomposed(folder, LAYERS.clip(max=1), "unaddressed")
    bcs = [stvem.DirichletBC(1.0, "left"), stvem.RobinBC(2.0, 0.0, "back")]
    problem = stvem.HeatProblem(source=3.0, bcs=bcs)
    results = []
    for path in (case, folder / "whole"):
        mesh = stvem.io.read_mesh(COMM, path)
        u = stvem.solve_steady(problem, stvem.SlabSpace(mesh, 0, scheme="tensor"))
        results.append((repr(mesh), u.heat_flow("back"), u.eval([0.4, 0.3, 0.3]).item()))
    assert results[0][0] == results[1][0]
    assert results[0][1:] == pytest.approx(results[1][1:], rel=1e-10)


def test_faces_between_processors_stay_in_their_cyclic_patch(folder):
    case = decomposed(folder, SCATTERED, patches=lambda *x: f"{sides(*x)} cyclic")
    with pytest.warns(UserWarning, match=r"'left' \(cyclic\)") as caught:
        same_shares(read_share(case), read_share(folder / "whole"))
    assert len({str(warning.message) for warning in caught}) == 1


def test_each_subdomain_is_read_by_one_rank(folder):
    share = read_share(decomposed(folder, SCATTERED))
    counts = np.bincount(SCATTERED)
    assert COMM.allreduce(share.num_cells) == 27
    assert share.num_cells <= counts.max() * -(-5 // COMM.size)


@pytest.mark.parametrize("style", ["", "compact gzip", "binary compact"])
def test_a_whole_mesh_beside_its_decomposition_is_not_held_by_any_rank(folder, monkeypatch, style):
    monkeypatch.setattr(portions, "PORTION", 100)
    case = decomposed(folder)
    on_first_rank(part, case, style)
    share = read_share(case)
    assert share.num_cells <= 9 * -(-3 // COMM.size)
    same_shares(share, read_share(folder / "whole"))


def swapped(*x):
    return {"front": "back", "back": "front"}.get(sides(*x), sides(*x))


@pytest.mark.parametrize(
    ("change", "differs"),
    [
        ({"scale": 1.0001}, "the cells"),
        ({"patches": swapped}, "the order of the patches"),
        ({"patches": lambda face, cell: sides(face, cell).replace("sides", "top")}, "the patch"),
        ({"zones": ZONES | {"steel": [26, 2, 0]}}, "the cell zone 'steel'"),
        ({"zones": ZONES | {"new": [5]}}, "the cell zone 'new'"),
    ],
)
def test_a_decomposition_of_an_earlier_mesh_is_not_read(folder, change, differs):
    case = decomposed(folder)
    on_first_rank(part, case, **change)
    on_first_rank(part, folder / "new", **change)
    with pytest.warns(UserWarning, match=f"decomposed mesh in .* left out.* differ in {differs}"):
        same_shares(read_share(case), read_share(folder / "new"))
    same_shares(read_share(case / "processor*"), read_share(folder / "whole"))


def test_a_mesh_that_was_made_in_parallel_replaces_its_background(folder):
    case = decomposed(folder, style="unaddressed")
    on_first_rank(write_case, case, *bricks(2, 1, 1), ends)
    with pytest.warns(UserWarning, match="whole mesh in .* left out.*snappyHexMesh"):
        assert len(summary(read_share(case))["cells"]) == 27
    with pytest.warns(UserWarning, match="decomposed mesh in .* left out"):
        assert len(summary(read_share(case / "constant" / "polyMesh"))["cells"]) == 2


def test_times_and_regions_of_the_processors(folder):
    case = decomposed(folder)

    def add_meshes():
        decompose(part(folder / "large", scale=2), folder / "moved", LAYERS)
        for name in ("processor0", "processor1", "processor2"):
            mesh = folder / "moved" / name / "constant" / "polyMesh"
            shutil.copytree(mesh, case / name / "constant" / "solid" / "polyMesh")
            (case / name / "2" / "polyMesh").mkdir(parents=True)
            shutil.copy(mesh / "points", case / name / "2" / "polyMesh")

    on_first_rank(add_meshes)
    with pytest.warns(UserWarning) as caught:
        same_shares(read_share(case), read_share(folder / "whole"))
    said = " ".join(str(warning.message) for warning in caught)
    with warnings.catch_warnings(action="ignore"):
        for path in ("processor*/2/polyMesh", "processor*/constant/solid"):
            assert path in said
            same_shares(read_share(case / path), read_share(folder / "large"))


def test_a_last_subdomain_that_no_other_refers_to_is_missed(folder):
    case = decomposed(folder)
    on_first_rank((case / "system").mkdir)
    text = "// numberOfSubdomains 3;\nnumberOfSubdomains 4;"
    on_first_rank((case / "system" / "decomposeParDict").write_text, text)
    with pytest.warns(UserWarning, match="asks for 4 subdomains, but .* has 3"):
        read_share(case)


def remove(name):
    return lambda case: shutil.rmtree(case / name)


def mix(subdomains, **options):
    def change(case):
        other = decompose(part(case / "source", **options), case / "other", subdomains)
        shutil.copytree(other / "processor1", case / "processor1", dirs_exist_ok=True)

    return change


def truncate(case):
    path = case / "processors3" / "constant" / "polyMesh" / "faces"
    path.write_bytes(path.read_bytes()[:-20])


@pytest.mark.parametrize(
    ("style", "damage", "message"),
    [
        ("", remove("processor2"), "processor 2, whose mesh is missing.*decomposePar"),
        ("", remove("processor0"), "processor 0 is missing.*decomposePar"),
        ("", remove("processor1/constant"), "processor 1 is missing"),
        ("grouped", remove("processors3_2-2"), "processor 2 is missing"),
        ("", lambda case: next(case.glob("processor2/*/*/owner")).unlink(), "owner does not exist"),
        ("", mix(SCATTERED % 3), r"faces towards processor \d, which has.*decomposePar"),
        ("", mix(LAYERS, scale=1.01), "has it elsewhere.*decomposePar"),
        ("", lambda case: shutil.copytree(case / "processor2", case / "processor3"), "2, not of 3"),
        ("collated", truncate, r"faces, block 2: byte \d+"),
        ("collated", lambda c: decompose(part(c / "source"), c, LAYERS), "more than once"),
    ],
)
def test_processors_that_form_no_mesh_are_refused_on_all_ranks(folder, style, damage, message):
    case = decomposed(folder, style=style)
    on_first_rank(damage, case)
    with pytest.raises((ValueError, FileNotFoundError), match=message):
        stvem.io.read_mesh(COMM, case)
    on_first_rank(part, case)
    with pytest.warns(UserWarning, match=f"whole mesh is read.*{message}"):
        assert len(summary(read_share(case))["cells"]) == 27
