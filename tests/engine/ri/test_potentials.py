import numpy as np
import pytest

from aiida_liberi.engine.settings import Settings
from aiida_liberi.stages.integrate.ri.fitting import Fitting
from aiida_liberi.stages.parallel.resources import Resources
from tests.auxiliary import AUXILIARY, FitTwin
from tests.libcint import SMALL

# Two molecules, one along z, so far apart that they meet through their multipoles.
TWIN = FitTwin(
    ["O", "H", "O", "H"], [[0, 0, 0], [0, 0, 1.8], [9, 11, -8], [10, 12.2, -7.5]], SMALL, AUXILIARY, True
)


@pytest.mark.parametrize(
    ("far_field", "settings"),
    [
        (True, {}),
        (False, {}),
        (True, {"omega": 0.15}),
        (True, {"omega": 1.5, "density_screening": False}),
        (True, {"ngl": 64, "lmax_gl": 14}),
    ],
)
def test_direct_j_equals_the_formula_with_libcint_s_integrals(far_field, settings):
    density = np.random.default_rng(0).normal(0, 0.1, (TWIN.system.size,) * 2)
    fitting = Fitting(
        TWIN.system, TWIN.auxiliary, Settings(tolerance=1e-8, **settings), Resources(), True, far_field
    )
    exact = np.einsum("ijkl,lk", TWIN.fitted(settings.get("omega")), density)
    assert np.abs(fitting.coulomb(density[None])[0] - exact).max() < 1e-7
