import numpy as np
import pytest
from pyscf.dft import libxc

from aiida_liberi import LiberiError
from aiida_liberi.dft.grid.functionals import short_range_exchange

UNIFORM = np.array([[[0.1], [0], [0], [0]]])


def test_screening_takes_omega_over_root_pi_from_each_electron_of_a_uniform_gas():
    """Its exchange hole holds one electron, and erf(ωr)/r is 2ω/√π all over it while ω is small."""
    bare, screened = (short_range_exchange(UNIFORM, 1.0, omega)[0] for omega in (1e-5, 0.01))
    assert (screened - bare) / 0.1 == pytest.approx(0.01 / np.sqrt(np.pi), rel=0.02)


def test_a_pyscf_that_ignores_omega_is_refused(monkeypatch):
    usual = libxc.eval_xc
    monkeypatch.setattr(libxc, "eval_xc", lambda *arguments, omega: usual(*arguments))
    with pytest.raises(LiberiError, match="ignores the screening"):
        short_range_exchange(UNIFORM, 1.0, 0.11)
