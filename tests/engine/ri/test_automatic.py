import numpy as np
import pytest

import aiida_liberi as liberi
from aiida_liberi import Basis, Shell, System
from aiida_liberi.api.ri import two_center
from aiida_liberi.engine.ri.automatic import automatic_basis
from aiida_liberi.engine.ri.radial import coulomb_normalized
from tests.auxiliary import FitTwin

BASIS = Basis([Shell.slater(1, 0, 1.2), Shell.slater(2, 0, 1.0), Shell.slater(2, 1, 1.5)])


def test_the_functions_are_orthonormal_in_the_coulomb_metric():
    metric = two_center(System(["H"], [[0, 0, 0]], {"H": BASIS}), {"H": automatic_basis(BASIS, 1e-6)})
    assert np.abs(metric - np.eye(len(metric))).max() < 1e-3


def test_a_lower_threshold_only_adds_functions_and_reaches_past_the_on_site_l():
    loose, tight = (automatic_basis(BASIS, threshold) for threshold in (1e-3, 1e-7))
    assert loose.size < tight.size
    assert max(shell.l for shell in tight) > 2
    for shell in loose:
        assert any(other.l == shell.l and np.allclose(other.f, shell.f) for other in tight)


def test_on_site_products_are_fitted_to_the_threshold():
    report = {}
    atom = System(["H"], [[0, 0, 0]], {"H": BASIS})
    liberi.jk(atom, np.eye(5), auxiliary="auto", settings={"ri_threshold": 1e-6}, report=report)
    assert report["ri_error"] < 2e-6


def test_normalising_gives_libcint_s_unit_self_energy():
    shells = [[l, [a, 1]] for l in range(7) for a in (5e3, 0.05)]
    twin = FitTwin(["H"], [[0, 0, 0]], "sto-3g", {"H": shells})
    before, after = twin.auxiliary["H"], coulomb_normalized(twin.auxiliary["H"])
    scales = [new.primitives[0, 1] / old.primitives[0, 1] for old, new in zip(before, after, strict=True)]
    energies = np.repeat(scales, [2 * shell.l + 1 for shell in before]) ** 2 * twin.two_center().diagonal()
    assert energies == pytest.approx(1, abs=1e-3)
