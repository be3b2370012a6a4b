import numpy as np
import pytest
from scipy.special import eval_jacobi

import aiida_liberi as liberi
from aiida_liberi import Basis, Shell
from aiida_liberi.engine.overlaps.envelope import PROBE_K, probe_tails
from aiida_liberi.engine.overlaps.grid import Resolution
from aiida_liberi.engine.overlaps.narrowing import narrowed
from aiida_liberi.engine.overlaps.polynomials import ball_polynomials
from aiida_liberi.engine.overlaps.sampling import Product
from aiida_liberi.engine.special.harmonics import frame_along
from tests.engine.overlaps.test_expansion import builder


def rough(radius, decay):
    """Orbitals on a coarse logarithmic mesh, which fall to zero within its last three intervals."""
    r = np.geomspace(1e-3, radius, 300)
    wall = np.minimum((radius - r) / 0.3, 1) ** 2
    shapes = [(0, 1), (0, 1 - r**2), (1, r), (2, r**2)]
    return Basis([Shell(l, r, f * wall / np.cosh(decay * r) ** 2).normalized() for l, f in shapes])


BASES = {"a": rough(4.0, 1.0), "b": rough(5.5, 0.7)}


@pytest.mark.parametrize("l", [0, 3])
def test_the_balls_polynomials_are_jacobis(l):
    x, n = np.linspace(0, 1, 9), np.arange(101)[:, None]
    exact = np.sqrt(4 * n + 2 * l + 3) * x**l * eval_jacobi(n, 0, l + 0.5, 2 * x**2 - 1)
    assert ball_polynomials(l, 100, x) == pytest.approx(exact, rel=1e-9, abs=1e-9)


@pytest.mark.parametrize(("right", "distance"), [("a", 0.0), ("a", 3.9), ("b", 0.3), ("b", 1.5), ("b", 8.0)])
def test_polynomials_give_the_integrals_of_the_rough_tables_that_they_stand_in_for(right, distance):
    pairs = builder(BASES)
    density = pairs.density("a", right, distance)
    (part,), k = density.parts, PROBE_K[:20]
    tables = Product(
        pairs.species["a"].radials, pairs.species[right].radials, density.layout, distance, part.center
    )
    exact = tables.expand(4, Resolution(30, 30, 7))
    assert part.values.shape[2] < exact.values.shape[2] / 2
    assert (
        pairs.envelope.norms @ probe_tails(part.transform_by_node(k)[:5] - exact.transform_by_node(k))[:, 0]
        < 3e-7
    )


def test_an_expansion_does_not_depend_on_which_pairs_came_before():
    fresh, used = builder(BASES), builder(BASES)
    for distance in (8.1, 2.52, 0.4):
        used.density("a", "b", distance)
    assert np.array_equal(*(each.density("a", "b", 2.6).parts[0].values for each in (fresh, used)))


@pytest.mark.parametrize(
    "bases", [BASES, {"a": Basis([Shell.gaussian(1, 2.0)]), "b": Basis([Shell.gaussian(0, 0.5)])}]
)
def test_the_automatic_centre_needs_no_higher_order_than_the_papers_centres(bases):
    orders = {
        name: builder(bases, centers=name).density("a", "b", 2.0).parts[0].lmax
        for name in ("auto", "C1", "C3")
    }
    assert orders["auto"] <= min(orders["C1"], orders["C3"]) < max(orders.values())


def test_the_automatic_centre_has_no_formula_to_be_asked_for():
    with pytest.raises(liberi.InputError, match="choose C1, C2 or C3"):
        builder(BASES).species["a"].transformed.pulls("auto")


def test_a_narrowed_density_holds_the_same_products_for_its_shell_pairs():
    pairs, frame = builder(BASES), frame_along(0.3, -0.5, 0.8)

    def charges(density):
        layout, reduced = density.layout, np.zeros(density.layout.size)
        reduced[layout.reduced_start[layout.mmax] :][: layout.row_start[1]] = density.parts[0].moments[
            0, : layout.row_start[1]
        ]
        return layout.matrix(frame) @ reduced

    whole = pairs.density("a", "b", 2.0)
    few = narrowed(whole, pairs.envelope.norms)
    shell_of = np.repeat(np.arange(4), [1, 1, 3, 5])
    kept = [(i, j) in few.layout.shell_indices for i in shell_of for j in shell_of]
    assert 0 < sum(kept) < whole.layout.size
    assert charges(few) == pytest.approx(charges(whole)[kept], abs=1e-14)
