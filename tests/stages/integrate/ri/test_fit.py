import json

import numpy as np
import pytest
from pyscf import lib

from aiida_liberi.engine.settings import Settings
from aiida_liberi.stages.integrate.ri.fit import fit
from aiida_liberi.stages.overlaps import overlaps_of
from aiida_liberi.stages.parallel.resources import Resources
from tests.auxiliary import AUXILIARY, FitTwin
from tests.libcint import SMALL, WATER

SETTINGS = Settings(tolerance=1e-8)


@pytest.fixture(scope="module", params=[False, True], ids=["analytic", "tabulated"])
def case(request):
    twin = FitTwin(*WATER, SMALL, AUXILIARY, request.param)
    return twin, overlaps_of(twin.system, SETTINGS, Resources())


def test_without_a_density_the_stage_gives_the_factor(case):
    twin, overlaps = case
    result = fit(overlaps, twin.auxiliary, SETTINGS, Resources())
    factor = lib.unpack_tril(result.arrays["B"])
    assert np.abs(np.tensordot(factor, factor, (0, 0)) - twin.fitted()).max() < 1e-8
    assert result.auxiliary == twin.auxiliary
    report = json.loads(json.dumps(result.report.to_dict(), allow_nan=False))
    assert report["integrals"] == twin.mol.nao * (twin.mol.nao + 1) // 2 * twin.auxmol.nao
    assert (report["dropped"], report["functions"]) == (0, twin.mol.nao)


def test_with_a_density_it_gives_the_matrices_and_their_energies(case):
    twin, overlaps = case
    density = np.random.default_rng(0).normal(0, 0.2, (twin.system.size,) * 2)
    arrays = fit(overlaps, twin.auxiliary, SETTINGS, Resources(), density).arrays
    assert set(arrays) == {"J", "K", "coulomb_energy", "exchange_energy"}
    for name, pattern in (("coulomb_energy", "ijkl,ji,lk"), ("exchange_energy", "ijkl,li,jk")):
        assert arrays[name] == pytest.approx(
            np.einsum(pattern, twin.fitted(), density, density) / 2, abs=1e-7
        )
