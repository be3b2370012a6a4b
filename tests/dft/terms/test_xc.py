import numpy as np
import pytest
from pyscf.dft import libxc

from aiida_liberi import LiberiError
from aiida_liberi.dft.matrices.spin import Spin
from aiida_liberi.dft.terms.xc import semilocal, short_range_exchange

UNIFORM = np.array([[[0.1], [0], [0], [0]]])


def test_screening_takes_omega_over_root_pi_from_each_electron_of_a_uniform_gas():
    """Its exchange hole holds one electron, and erf(ωr)/r is 2ω/√π all over it while ω is small."""
    bare, screened = (
        short_range_exchange(Spin.PAIRED, UNIFORM, np.ones(1), omega)[0] for omega in (1e-5, 0.01)
    )
    assert (screened - bare) / 0.1 == pytest.approx(0.01 / np.sqrt(np.pi), rel=0.02)


def test_a_pyscf_that_ignores_omega_is_refused(monkeypatch):
    usual = libxc.eval_xc
    monkeypatch.setattr(libxc, "eval_xc", lambda *arguments, omega: usual(*arguments))
    with pytest.raises(LiberiError, match="ignores the screening"):
        short_range_exchange(Spin.PAIRED, UNIFORM, np.ones(1), 0.11)


def test_two_equal_spins_are_a_paired_density():
    density = np.random.default_rng(0).uniform(0.01, 0.3, (1, 4, 5))
    energy, potential = semilocal("pbe", Spin.PAIRED, density, np.ones(5))
    both = semilocal("pbe", Spin.COLLINEAR, np.vstack([density, density]) / 2, np.ones(5))
    assert both[0] == pytest.approx(energy)
    assert both[1] == pytest.approx(np.vstack([potential, potential]))


@pytest.mark.parametrize("spin", Spin)
@pytest.mark.parametrize(
    ("name", "pyscfs"), [("lda", "lda,pz"), ("0.3*gga_x_b88+0.7*lda_x+lda_c_vwn", ".3*b88+.7*lda,vwn")]
)
def test_a_sum_of_parts_has_the_energy_of_pyscfs_sum(name, pyscfs, spin):
    density = np.random.default_rng(0).uniform(0.01, 0.3, (spin.channels, 4, 5))
    given = density[:, 0] if name == "lda" else density
    per_electron = libxc.eval_xc(pyscfs, given.squeeze(), spin.channels - 1)[0]
    assert semilocal(name, spin, density, np.ones(5))[0] == pytest.approx(
        per_electron @ density[:, 0].sum(axis=0)
    )


@pytest.mark.parametrize("spin", Spin)
@pytest.mark.parametrize("name", ["pbe", "lda", "0.3*gga_x_b88+0.7*lda_x+lda_c_vwn"])
def test_the_potential_is_the_derivative_of_the_energy(name, spin):
    density, change = np.random.default_rng(0).uniform(0.01, 0.3, (2, spin.channels, 4, 5))
    volumes = np.arange(1.0, 6.0)
    above, below = (semilocal(name, spin, density + step * change, volumes)[0] for step in (1e-5, -1e-5))
    assert (above - below) / 2e-5 == pytest.approx(
        (semilocal(name, spin, density, volumes)[1] * change * volumes).sum()
    )


@pytest.mark.parametrize("spin", Spin)
def test_a_vacuum_has_no_energy_and_no_potential(spin):
    vacuum = np.full((spin.channels, 4, 3), -1e-12)
    for energy, potential in (
        semilocal("pbe", spin, vacuum, np.ones(3)),
        short_range_exchange(spin, vacuum, np.ones(3), 0.11),
    ):
        assert energy == 0
        assert not potential.any()
