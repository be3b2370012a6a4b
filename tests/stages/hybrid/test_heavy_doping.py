"""A compound with as many carriers as a metal may have is reported as doped only with a warning."""

import warnings

import numpy as np
import pytest

from aiida_liberi import Basis, Run, Shell, System
from aiida_liberi.dft.bands.edges import Edges
from aiida_liberi.stages.hybrid.dense_filling import warn_of_heavy_doping


@pytest.mark.parametrize(
    ("atoms", "carriers", "count"), [(7, 1, 1), (14, -2, 1), (64, 1, 0), (2, 0.2, 0), (7, 0, 0)]
)
def test_only_many_whole_carriers_are_warned_of(atoms, carriers, count):
    system = System(
        ["H"] * atoms, np.outer(range(atoms), [0, 0, 2.0]), {"H": Basis([Shell.gaussian(0, 1.0)])}
    )
    run = Run(system, np.eye(atoms), np.eye(atoms), 2)
    edges = Edges(gap=0.1, valence=0, conduction=0.1, fermi=0.11, moment=0, carriers=carriers)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warn_of_heavy_doping(run, edges)
    assert sum("a metal in its own right" in str(each.message) for each in caught) == count
