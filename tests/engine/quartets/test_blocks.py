from functools import cache

import numpy as np
import pytest

from aiida_liberi import Basis, Shell, System
from aiida_liberi.engine.quartets import meshes
from aiida_liberi.engine.quartets.integrator import Integrator
from aiida_liberi.engine.quartets.lists import Quartets
from aiida_liberi.engine.settings import Settings
from aiida_liberi.stages.overlaps import overlaps_of
from aiida_liberi.stages.parallel.resources import Resources
from tests.engine.quartets.twin import plain_blocks
from tests.libcint import SMALL, WATER, Twin


@cache
def pairs_of(name):
    if name == "water":
        system = Twin(*WATER, SMALL).system
    else:
        basis = Basis([Shell.slater(1, 0, 8.0), Shell.slater(2, 1, 1.5)])
        system = System(["a", "a"], [[0, 0, 0], [1, 1.5, 1.2]], {"a": basis})
    return overlaps_of(system, Settings(tolerance=1e-5), Resources(workers=1)).placed


def some_quartets(tolerance):
    """Pairs that coincide, overlap, and lie far apart."""
    random = np.random.default_rng(0)
    bra, ket = np.array([[1, 1], [0, 1], [1, 0], [2, 2], [0, 0], [1, 1]]).T.copy()
    shifts = random.normal(size=(6, 3)) * np.array([0, 0, 1, 2, 40, 40])[:, None]
    return Quartets(bra, ket, np.zeros((6, 3), np.int64), shifts, np.full(6, tolerance))


@pytest.mark.parametrize("omega", [None, 0.02, 1.5])
@pytest.mark.parametrize("tolerance", [1e-3, 1e-6, 1e-8, 1e-12])
def test_blocks_are_within_their_tolerance_of_the_plain_sum_of_all_terms(tolerance, omega):
    placed = pairs_of("water")
    integrator, quartets = Integrator(placed, Settings(omega=omega)), some_quartets(tolerance)
    ours, plain = integrator.each_block(placed, quartets), plain_blocks(integrator, placed, quartets)
    assert max(np.abs(a - b).max() for a, b in zip(ours, plain, strict=True)) < tolerance / 2


def test_the_parts_of_split_cores_add_up_over_many_stretches_of_nodes():
    placed = pairs_of("slater")
    integrator, quartets = Integrator(placed, Settings()), some_quartets(1e-7)[1:5]
    rows = integrator.prepare(placed, quartets).segments.rows
    assert np.bincount(rows["quartet"]).max() > 1
    assert rows["nodes"].max() > 64
    ours, plain = integrator.each_block(placed, quartets), plain_blocks(integrator, placed, quartets)
    assert max(np.abs(a - b).max() for a, b in zip(ours, plain, strict=True)) < 5e-8


@pytest.mark.parametrize(("tolerance", "is_single"), [(1e-4, True), (1e-9, False)])
def test_single_precision_alone_serves_only_a_loose_tolerance(tolerance, is_single):
    placed = pairs_of("water")
    integrator, quartets = Integrator(placed, Settings()), some_quartets(tolerance)
    assert set(integrator.plan(placed, quartets)["kind"]) == {meshes.MULTIPOLE, meshes.BARE}
    for block in integrator.each_block(placed, quartets):
        assert (block == block.astype(np.float32)).all() == is_single


def test_a_block_does_not_depend_on_its_batch():
    placed = pairs_of("water")
    integrator, quartets = Integrator(placed, Settings(omega=0.3)), some_quartets(1e-7)
    alone = [integrator.blocks(placed, quartets[n : n + 1]) for n in range(len(quartets))]
    assert not alone[-1].any()  # beyond the kernel's range
    seen = []
    for span, values in integrator.passing_batches(placed, quartets, size=3000):
        expected = np.concatenate(alone[span])
        assert (values[: len(expected)] == expected).all()
        assert not values[len(expected) :].any()
        seen.append(range(len(quartets))[span])
    assert len(seen) > 1
    assert [n for each in seen for n in each] == list(range(len(quartets)))
