"""A further round of a contraction adds blocks, and a looser tolerance needs no more of them."""

from collections import Counter
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

import aiida_liberi as liberi
from aiida_liberi.engine.contraction.ladder import first_rung, tolerance_of
from aiida_liberi.engine.contraction.screening import Screen
from tests.libcint import Twin

OMEGA = 0.3
DENSITY = np.diag([1.0, 0.5])
SELECT = Screen.select  # as it is before a test watches it


@pytest.fixture(scope="module")
def sheet():
    """Two s functions in a square cell: all blocks are positive, so one margin is not enough."""
    cell = 4.0 * np.eye(3)[:2]
    return Twin(["H", "H"], [[0, 0, 0], [1.2, 0.5, 0.9]], {"H": [[0, [0.4, 1]]]}, cell=cell).system


@pytest.mark.parametrize(
    ("tolerance", "expected"),
    [(2.0, 1.0), (1e-3, 1e-3), (0.3 * 0.01, 3e-3), (9.9e-4, 3e-4), (2.9e-6, 1e-6), (3.1e-8, 3e-8)],
)
def test_the_first_rung_is_the_highest_that_meets_the_tolerance(tolerance, expected):
    assert tolerance_of(first_rung(tolerance)) == expected


@pytest.mark.parametrize("function", [liberi.exchange, liberi.jk])
def test_the_number_of_blocks_never_falls_as_the_tolerance_tightens(sheet, function):
    blocks = []
    for tolerance in (3e-2, 1e-2, 3e-3, 1e-3, 3e-4, 1e-4):
        function(sheet, DENSITY, tolerance, OMEGA, workers=1, report=(report := {}))
        blocks.append(report["blocks"])
    assert blocks == sorted(blocks)
    assert blocks[0] < blocks[-1]


@pytest.fixture
def selected(monkeypatch):
    """How often each quartet is chosen, and the screen of each task."""
    counts, screens = Counter(), []

    def watched(screen, *arguments):
        selection = SELECT(screen, *arguments)
        counts.update(names_of(selection))
        screens.append(screen)
        return selection

    monkeypatch.setattr(Screen, "select", watched)
    return counts, screens


def margins_among(screens):
    """The number of rounds that summed a margin alone."""
    return len({screen.limits for screen in screens if np.isfinite(screen.limits.ceilings).any()})


def all_blocks(screens, exchange):
    """The quartets that a single round would choose with the lowest of these thresholds."""
    lowest = min(screens, key=lambda screen: screen.smallest)
    at_once = replace(lowest, limits=replace(lowest.limits, ceilings=np.full(2, np.inf)))
    pairs = np.arange(len(lowest.classes.pairs))
    return set(names_of(SELECT(at_once, pairs, pairs, exchange)))


@pytest.mark.parametrize("function", [liberi.exchange, liberi.jk])
def test_further_rounds_compute_every_block_once(sheet, selected, function):
    counts, screens = selected
    function(sheet, DENSITY, 1e-3, OMEGA, workers=1, settings={"symmetry": False})
    assert margins_among(screens) >= 2
    assert set(counts.values()) == {1}
    assert set(counts) == all_blocks(screens, exchange=True)


def test_further_rounds_of_forces_compute_every_block_once(sheet, selected):
    _, screens = selected
    report = {}
    liberi.jk_gradient(sheet, DENSITY, 1e-3, 0.2, workers=1, settings={"symmetry": False}, report=report)
    assert margins_among(screens) >= 2
    assert report["blocks"] == len(all_blocks(screens, exchange=False))


def test_a_margin_that_proves_too_rough_is_computed_again_and_no_other_block(sheet, selected):
    counts, screens = selected
    liberi.exchange(sheet, DENSITY, 1e-3, 0.2, workers=1, settings={"symmetry": False})
    pairs = np.arange(len(screens[0].classes.pairs))
    first_margin = set(names_of(SELECT(screens[0], pairs, pairs, True)))
    assert {name for name, count in counts.items() if count > 1} == first_margin
    assert set(counts) == all_blocks(screens, exchange=True)


def names_of(selection):
    """The bra, the ket and the ket's cell of each quartet."""
    quartets = selection.quartets
    return map(tuple, np.column_stack([quartets.bra, quartets.ket, quartets.cells]).tolist())


@pytest.mark.parametrize("tolerance", [1e-1, 3e-2, 1e-2])
def test_the_strong_blocks_of_a_dense_solid_are_as_accurate_as_its_margins_ask(lithium_hydride, tolerance):
    exchange, tight = lithium_hydride
    assert np.abs(exchange(tolerance) - tight).max() < tolerance


@pytest.fixture(scope="module")
def lithium_hydride():
    """K as a function of the tolerance, and a tight one. The errors of its blocks share a sign."""
    system = Twin(["Li", "H"], [[0, 0, 0], [3.8, 0, 0]], "sto-3g", cell=3.8 * (1 - np.eye(3))).system
    density = np.tile(np.diag([2, 0.1, 0.05, 0.05, 0.05, 0.6]), (8, 1, 1))
    exchange = partial(liberi.exchange, system, density, omega=0.25, kmesh=(2, 2, 2), workers=1)
    return exchange, exchange(1e-3)
