"""The filling of interpolated bands, and the test of doping, on bands that have closed forms."""

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import expit

from aiida_liberi import System
from aiida_liberi.dft.bands.doping import hosts_of
from aiida_liberi.dft.bands.fermi_sea import FermiSea
from aiida_liberi.dft.bands.filling import Filling
from aiida_liberi.dft.matrices.spin import Spin
from tests.dft.bands.models import BASES

MEV = 3.675e-5
EV = 1000 * MEV
SIDE = 6.0  # bohr


def free_electrons(count):
    """The lowest four bands of free electrons in a simple cubic lattice, as (k₁, k₂, k₃, bands)."""
    k = np.moveaxis(np.indices((count,) * 3), 0, -1) / count
    waves = k[..., None, :] - (np.indices((3, 3, 3)).reshape(3, -1).T - 1)
    return np.sort(((2 * np.pi / SIDE * waves) ** 2).sum(axis=-1) / 2)[..., :4]


def fermi_energy(electrons_of_one_spin):
    return (6 * np.pi**2 * electrons_of_one_spin / SIDE**3) ** (2 / 3) / 2


@pytest.mark.parametrize(("electrons", "temperature"), [(0.5, 1e-6), (0.5, 8e-3), (2.0, 1e-3)])
def test_free_electrons_get_sommerfelds_fermi_level(electrons, temperature):
    """Two electrons reach into the second zone, where the bands have kinks."""
    cold = fermi_energy(electrons / 2)
    expected = cold * (1 - np.pi**2 / 12 * (temperature / cold) ** 2)
    sea = FermiSea.of_bands(free_electrons(30)[None], Filling(electrons, temperature))
    assert sea.fermi == pytest.approx(expected, abs=3 * MEV)


def test_split_free_electrons_get_their_moment_and_a_fixed_one_is_kept():
    band = free_electrons(20)
    splitting = fermi_energy(0.3) - fermi_energy(0.1)
    free = FermiSea.of_bands(np.array([band, band + splitting]), Filling(0.4, 1e-5, None, Spin.COLLINEAR))
    fixed = FermiSea.of_bands(np.array([band, band]), Filling(0.4, 1e-5, 0.2, Spin.COLLINEAR))
    for sea in (free, fixed):
        assert sea.moment == pytest.approx(0.2, abs=5e-4)
        assert sea.fermi == pytest.approx(fermi_energy(0.3), abs=3 * MEV)


def test_a_few_thermal_carriers_get_the_fermi_level_of_a_sum_over_very_many_points():
    def band(count):
        return 0.2 * np.cos(2 * np.pi * np.arange(count) / count)

    expected = brentq(lambda fermi: 2 * expit((fermi - band(20_000)) / 1e-3).mean() - 1e-3, -0.3, 0)
    sea = FermiSea.of_bands(band(30).reshape(1, 1, 30, 1, 1), Filling(1e-3, 1e-3))
    assert sea.fermi == pytest.approx(expected, abs=0.2 * MEV)


def hosts(ranges, electrons, fermi, atoms):
    """The filled bands and the carriers of each host, for bands that span some ranges in eV."""
    system = System(["H"] * atoms, np.outer(range(atoms), [0, 0, 2.0]), BASES, cell=50 * np.eye(3))
    levels = np.transpose(ranges)[None] * EV
    found = hosts_of(system, levels, Filling(electrons, 1e-3), fermi * EV)
    return [(int(host.filled[0]), round(host.carriers, 6)) for host in found]


@pytest.mark.parametrize(
    ("ranges", "electrons", "fermi", "atoms", "expected"),
    [
        pytest.param([(-5, 0), (1, 6)], 2.02, 1.2, 2, [(1, 0.02)], id="electrons"),
        pytest.param([(-5, 0), (1, 6)], 1.98, -0.2, 2, [(1, -0.02)], id="holes"),
        pytest.param([(-5, 0), (1, 1.1), (1.2, 6)], 3, 1.05, 20, [(1, 1), (2, -1)], id="a donor's band"),
        pytest.param([(-25, -24), (-1, 6)], 3, 0, 1, [], id="an alkali metal with a semicore"),
        pytest.param([(-7, -2), (-1, 1.5)], 3, 0, 5, [], id="a d1 oxide"),
        pytest.param([(-25, -24), (-3, 6)], 3, 0, 20, [], id="a deep Fermi sea among many atoms"),
        pytest.param([(-5, 3), (5, 9)], 1, 0, 20, [], id="a gap far above"),
        pytest.param([(-5, 0), (0.02, 6)], 2.02, 0.2, 2, [], id="a tiny gap"),
        pytest.param([(-5, 0), (1, 6)], 0.02, -4.9, 2, [], id="no filled band"),
        pytest.param([(-5, 0), (1, 6)], 3.98, 5.9, 2, [], id="no empty band"),
    ],
)
def test_only_few_carriers_near_a_gap_are_doping(ranges, electrons, fermi, atoms, expected):
    assert hosts(ranges, electrons, fermi, atoms) == expected
