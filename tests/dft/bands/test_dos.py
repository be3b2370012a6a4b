import numpy as np
from scipy.special import ellipk

from aiida_liberi.dft.bands.dos import density_of_states


def test_the_square_lattice_has_its_closed_form_and_nothing_outside_its_band():
    cosines = np.cos(2 * np.pi * np.arange(80) / 80)
    energies = np.arange(-3, 3, 0.01)
    found = density_of_states(np.add.outer(cosines, cosines)[:, :, None, None], energies)
    smooth = (np.abs(energies) > 0.2) & (np.abs(energies) < 1.9)
    np.testing.assert_allclose(found[smooth], ellipk(1 - energies[smooth] ** 2 / 4) / np.pi**2, rtol=0.04)
    assert not found[np.abs(energies) > 2.1].any()
    np.testing.assert_allclose(found.sum() * 0.01, 1, rtol=1e-9)
