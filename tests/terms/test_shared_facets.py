"""Inflows, films and radiation that share facets, and a power that is spread over facets."""

import dolfinx
import numpy as np
import pytest
from meshes import ALL, WORLD, at, bent, box, halved, interval, scatter, wavy

import dolfinx_stvem as stvem
from dolfinx_stvem import NeumannBC, RadiationBC, RobinBC, of_temperature

LEFT, MIDDLE, RIGHT = at(0), at(0.5), at(1)
POINTS = scatter(2, 7)


def lower_right(x):
    return RIGHT(x) & (x[1] < 0.51)


def upper_right(x):
    return RIGHT(x) & (x[1] > 0.49)


def pulse(x, t):
    return 3.0 * (0.11 < t < 0.13)


def outputs(bcs, V, **options):
    problem = stvem.HeatProblem(initial=2.0, bcs=[NeumannBC(1.0, LEFT), *bcs])
    u = stvem.solve(problem, V, [0, 0.3], **options)
    steady = stvem.solve_steady(problem, V)
    return np.hstack(
        [
            u.times,
            u.eval(POINTS, 0.3),
            u.heat_flow(lower_right),
            u.heat_flow(),
            stvem.estimate(problem, u).total,
            stvem.errors(u, lambda x, t: x[0], lambda x, t: x),
            steady.eval(POINTS),
            steady.heat_flow(RIGHT),
        ]
    )


def film_law(size):
    return of_temperature(lambda u: size * (1 + u * u))


#: Several conditions, and fewer that mean the same.
SUMS = {
    "overlapping films": (
        [RobinBC(1.0, 4.0, RIGHT), RobinBC(3.0, 0.0, lower_right)],
        [RobinBC(4.0, 1.0, lower_right), RobinBC(1.0, 4.0, upper_right)],
    ),
    "the same film twice": ([RobinBC(1.0, pulse)] * 2, [RobinBC(2.0, pulse)]),
    "stiff only together": ([RobinBC(2e4, 2.5, RIGHT)] * 2, [RobinBC(4e4, 2.5, RIGHT)]),
    "inflows": (
        [NeumannBC(pulse), NeumannBC(pulse), RobinBC(2.0, 0.0)],
        [RobinBC(2.0, pulse)],
    ),
    "inner sheets": (
        [RobinBC(h, 1.0, MIDDLE, inner=True) for h in (1, 2)] + [NeumannBC(6, MIDDLE, inner=True)],
        [RobinBC(3.0, 3.0, MIDDLE, inner=True)],
    ),
    "laws": (
        [RobinBC(film_law(1), 1.0), RobinBC(film_law(2), 1.0)]
        + [RadiationBC(e, 1.0, absolute_zero=0, stefan_boltzmann=0.1) for e in (0.2, 0.3)],
        [RobinBC(film_law(3), 1.0), RadiationBC(0.5, 1.0, absolute_zero=0, stefan_boltzmann=0.1)],
    ),
}


@pytest.mark.ranks
@pytest.mark.parametrize("case", SUMS)
def test_conditions_on_one_facet_equal_their_sum(case):
    V = stvem.SlabSpace(halved("quadrilateral", 2), 1, scheme="tensor", time_degree=1)
    several, few = (outputs(bcs, V) for bcs in SUMS[case])
    np.testing.assert_allclose(several, few, rtol=1e-7 if case == "laws" else 1e-10, atol=1e-11)


@pytest.mark.filterwarnings("ignore:The temperature reaches")
def test_films_whose_ambients_cancel_are_no_quench():
    V = stvem.SlabSpace(halved("quadrilateral", 2), 1, scheme="tensor")
    two = outputs([RobinBC(1.0, 5.0, RIGHT), RobinBC(3.0, 1.0, RIGHT)], V, tolerance=0.05)
    np.testing.assert_allclose(two, outputs([RobinBC(4.0, 2.0, RIGHT)], V, tolerance=0.05), 1e-9)


@pytest.mark.parametrize("film", [10.0, of_temperature(lambda u: 10 + 0 * u)])
def test_an_inflow_that_a_film_carries_off_gives_no_warning_of_the_balance(film):
    bcs = [NeumannBC(500.3, LEFT), RobinBC(film, 20.0, LEFT)]
    u = stvem.solve_steady(stvem.HeatProblem(bcs=bcs), stvem.SlabSpace(ALL["voronoi"](), 1))
    np.testing.assert_allclose(u.eval(POINTS), 70.03, rtol=1e-11)


def test_a_held_temperature_shares_with_nothing():
    bcs = [RobinBC(1, 0, RIGHT), NeumannBC(1, RIGHT), stvem.DirichletBC(0, lower_right)]
    message = r"RobinBC on .* and DirichletBC on .*lower_right both claim the facet at \(1, 0.25\)"
    with pytest.raises(ValueError, match=message):
        stvem.solve_steady(stvem.HeatProblem(bcs=bcs), stvem.SlabSpace(halved("triangle", 2), 1))


def test_the_estimate_tells_which_film_has_which_ambient():
    solved, swapped = (
        stvem.HeatProblem(bcs=[RobinBC(1, a), RobinBC(2, b)]) for a, b in ((0, 1), (1, 0))
    )
    u = stvem.solve_steady(solved, stvem.SlabSpace(halved("triangle", 2), 1))
    with pytest.raises(ValueError, match="another combination of RobinBCs"):
        stvem.estimate(swapped, u)


PLACES = {
    "curved": lambda: (stvem.mesh.from_dolfinx(bent("triangle", 2, 2, wavy)), None, {}),
    "ring": lambda: (halved("triangle", 2), "axial", {}),
    "shells": lambda: (interval(1, 2, 3), "spherical", {}),
    "sheet": lambda: (halved("hexahedron", 2), None, {"where": MIDDLE, "inner": True}),
}


@pytest.mark.ranks
@pytest.mark.parametrize("place", PLACES)
def test_a_total_power_enters_exactly(place):
    mesh, symmetry, where = PLACES[place]()
    problem = stvem.HeatProblem(
        symmetry=symmetry, bcs=[NeumannBC(lambda t: 3 + 2 * t, total=True, **where)]
    )
    u = stvem.solve(problem, stvem.SlabSpace(mesh, 1, scheme="tensor", time_degree=1), [0, 1, 3])
    np.testing.assert_allclose(u.heat_flow(), [4, 14], rtol=1e-13)
    assert u.heat(3) == pytest.approx(18, rel=1e-11)


def test_a_total_power_is_the_datum_divided_by_the_area():
    background = box("quadrilateral", 2)
    V = stvem.SlabSpace(stvem.mesh.from_dolfinx(background), 1, scheme="tensor", time_degree=1)
    forms = [
        (dolfinx.fem.Constant(background, 2.0), 4.0),
        (lambda x, t: x[1] * pulse(x, t), lambda x, t: 2 * x[1] * pulse(x, t)),
        (of_temperature(lambda u: 3 - u), of_temperature(lambda u: 6 - 2 * u)),
    ]
    film = RobinBC(1.0, 0.0, RIGHT)
    for power, flux in forms:
        total = outputs([film, NeumannBC(power, lower_right, total=True)], V)
        np.testing.assert_allclose(total, outputs([film, NeumannBC(flux, lower_right)], V), 1e-9)


def test_a_wrong_power_is_refused():
    with pytest.raises(TypeError, match="total must be True or False"):
        NeumannBC(1.0, total=20.0)
    problem = stvem.HeatProblem(bcs=[NeumannBC(lambda x: x[0], total=True)])
    with pytest.raises(TypeError, match="callable of one argument gets the time"):
        stvem.solve(problem, stvem.SlabSpace(stvem.mesh.create_voronoi(WORLD, 4), 1), [0, 1])
