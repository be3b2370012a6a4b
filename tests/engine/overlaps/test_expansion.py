import numpy as np
import pytest

from aiida_liberi import Basis, Shell
from aiida_liberi.engine.overlaps.builder import PairBuilder
from aiida_liberi.engine.overlaps.cores import split_core
from aiida_liberi.engine.overlaps.gradients import gradient_matrix
from aiida_liberi.engine.overlaps.radial import Radials
from aiida_liberi.engine.settings import Settings
from aiida_liberi.engine.special.harmonics import frame_along, real_harmonics
from aiida_liberi.stages.transform import transform_orbitals

BASES = {
    "a": Basis([Shell.gaussian(1, 0.9), Shell.gaussian(2, 0.6)]),
    "b": Basis([Shell.gaussian(0, 0.3), Shell.gaussian(3, 0.5)]),
}


def builder(bases, **settings):
    return PairBuilder.of(transform_orbitals(bases, Settings()).bases, Settings(**settings))


def orbitals(radials, points):
    r = np.linalg.norm(points, axis=1)
    return np.vstack(
        [f * real_harmonics(l, points / r[:, None]) for l, f in zip(radials.l, radials(r).T, strict=True)]
    )


def test_an_expansion_sums_to_the_products_of_the_orbitals():
    bond, random = np.array([0.5, -1.0, 0.7]), np.random.default_rng(0)
    density = builder(BASES, lmax=24).density("a", "b", float(np.linalg.norm(bond)))
    (part,), layout, frame = density.parts, density.layout, frame_along(*bond)
    node = int(np.searchsorted(part.grid.nodes[0], 1.2))
    directions = random.normal(size=(6, 3))
    directions /= np.linalg.norm(directions, axis=1)[:, None]
    reduced = np.zeros((layout.size, 6))
    for index, m in enumerate(range(-layout.mmax, layout.mmax + 1)):
        rows = part.values[:, slice(*layout.row_start[abs(m) :][:2]), node]
        terms = [np.outer(rows[l], real_harmonics(l, directions)[l + m]) for l in range(abs(m), 25)]
        reduced[slice(*layout.reduced_start[index:][:2])] = sum(terms)
    points = (directions * part.grid.nodes[0][node] + [0, 0, part.center]) @ frame.T
    left, right = orbitals(Radials.of(BASES["a"]), points), orbitals(Radials.of(BASES["b"]), points - bond)
    assert layout.matrix(frame) @ reduced == pytest.approx((left[:, None] * right).reshape(-1, 6), abs=1e-9)


@pytest.mark.parametrize(("centers", "share"), [("C1", 1 / 2), ("C2", 1 / 5), ("C3", 1 / 17)])
def test_centres_follow_the_papers_weights(centers, share):
    # For exp(-αr²), 1/<r²> goes as α and <∇²>/<r²> as α².
    bases = {"a": Basis([Shell.gaussian(0, 2.0)]), "b": Basis([Shell.gaussian(0, 0.5)])}
    assert builder(bases, centers=centers).density("a", "b", 2.0).parts[0].center == pytest.approx(2 * share)


def test_sharp_cores_get_their_own_centres_unless_told_not_to():
    bases = {"a": Basis([Shell.slater(1, 0, 8.0), Shell.slater(2, 0, 1.5)])}
    assert [part.center for part in builder(bases).density("a", "a", 2.0).parts] == [0, 2, 1]
    assert len(builder(bases, split_cores=False, lmax=8).density("a", "a", 2.0).parts) == 1


def test_a_core_and_its_rest_add_up_and_the_rest_has_no_cusp():
    r, whole = np.geomspace(1e-4, 9, 200), Radials.of([Shell.slater(1, 0, 3.0)])
    core, rest = split_core(whole, 2.0)
    assert (core(r) + rest(r))[:, 0] == pytest.approx(np.sqrt(108) * np.exp(-3 * r), abs=1e-9)
    assert core.radius < 2
    assert abs(np.diff(rest(np.array([1e-4, 2e-4]))[:, 0])) < 1e-6


def test_gradient_shells_give_the_finite_differences_even_on_the_axis():
    plain, points = Radials.of(BASES["b"]), np.array([[0.3, -0.5, 0.8], [0, 0, 1.1], [0, 0, -0.7]])
    slopes = gradient_matrix(plain.l) @ orbitals(plain.with_gradients(), points)[8:]
    for axis, step in enumerate(1e-4 * np.eye(3)):
        differences = (orbitals(plain, points + step) - orbitals(plain, points - step)) / 2e-4
        assert slopes[axis] == pytest.approx(differences, abs=1e-7)
