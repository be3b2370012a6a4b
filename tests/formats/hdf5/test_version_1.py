"""Files of format version 1, as a release wrote them, still open. The samples must never be rewritten.

They hold two normalised Gaussians exp(-r²), 1.5 bohr apart, as tables of 200 points, at a tolerance of 1e-4.
"""

from pathlib import Path

import numpy as np
import pytest
from scipy.special import erf

from aiida_liberi.engine.settings import Settings
from aiida_liberi.formats.hdf5.arrays import read_array
from aiida_liberi.formats.hdf5.inputs import read_basis, read_stored_system, read_transforms
from aiida_liberi.formats.hdf5.integrals import IntegralsFile
from aiida_liberi.formats.hdf5.overlaps import read_overlaps
from aiida_liberi.stages.integrate.jk import contract
from aiida_liberi.stages.overlaps import build_overlaps
from aiida_liberi.stages.parallel.resources import Resources

SAMPLES, SETTINGS = Path(__file__).parent / "version_1", Settings(tolerance=1e-4)
ON_SITE, BETWEEN = 2 / np.sqrt(np.pi), erf(1.5) / 1.5


def test_a_basis_and_a_density_open():
    assert read_basis(SAMPLES / "basis.h5").shells[0](1.0) == pytest.approx(2.5264751 / np.e, abs=1e-6)
    assert read_array(SAMPLES / "density.h5", "D").tolist() == [[1, 0], [0, 0]]


def test_integrals_and_their_derivatives_open():
    with IntegralsFile(SAMPLES / "integrals.h5") as file:
        file.verify()
        assert (file.value(0, 0, 0, 0), file.value(0, 0, 1, 1)) == pytest.approx((ON_SITE, BETWEEN), abs=1e-4)
        slope = (ON_SITE * np.exp(-(1.5**2)) - BETWEEN) / 1.5
        assert file.gradient_block(0, 0, 1, 1)[2:, 2].sum() == pytest.approx(slope, abs=1e-4)


def test_later_stages_take_the_intermediates():
    system, transforms = (
        read_stored_system(SAMPLES / "overlaps.h5"),
        read_transforms(SAMPLES / "transforms.h5"),
    )
    for overlaps in (
        read_overlaps(SAMPLES / "overlaps.h5"),
        build_overlaps(system, transforms, SETTINGS, Resources()),
    ):
        coulomb = contract(overlaps, np.diag([1.0, 0]), SETTINGS, Resources()).arrays["J"]
        assert np.diag(coulomb) == pytest.approx([ON_SITE, BETWEEN], abs=1e-4)
