import numpy as np
import pytest

from aiida_liberi import Run, System
from aiida_liberi.dft.grid.uniform import UniformGrid
from aiida_liberi.stages.hybrid.local import _core_density
from tests.libcint import Twin


@pytest.mark.parametrize("ghosts", [[], [1]])
def test_a_ghost_has_no_core_even_if_its_species_has_one(ghosts):
    both, r = Twin(["H", "H"], [[0, 0, 0], [0, 0, 2]], {"H": [[0, [0.4, 1]]]}).system, np.linspace(0, 5, 200)
    system = System(both.symbols, both.positions, both.bases, ghosts=ghosts)
    run = Run(system, np.diag([-1.0, 1.0]), np.eye(2), 2, core_densities={"H": (r, np.exp(-(r**2)))})
    grid = UniformGrid.covering(system, 0.4)
    charge = grid.weight * _core_density(run, grid)[0].sum()
    assert charge == pytest.approx((2 - len(ghosts)) * np.pi**1.5, rel=1e-3)
