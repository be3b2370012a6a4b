"""FCIDUMP in an active space has the energy of PySCF's CASCI with the core frozen."""

import pytest
from pyscf import fci, mcscf
from pyscf.tools import fcidump

from aiida_liberi import InputError, InputWarning, write_fcidump
from tests.libcint import Twin

pytestmark = pytest.mark.filterwarnings("error::aiida_liberi.errors.InputWarning")


@pytest.fixture(scope="module")
def twin():
    return Twin(["Li", "H"], [[0, 0, 0], [0, 0, 3.0]], "sto-3g")


@pytest.fixture(scope="module")
def hf(twin):
    return twin.mol.RHF().run(conv_tol=1e-12)


@pytest.fixture
def energy(twin, hf, tmp_path):
    def of(columns, **options):
        path, orbitals = tmp_path / "FCIDUMP", hf.mo_coeff[:, columns]
        write_fcidump(twin.system, path, orbitals=orbitals, convention="pyscf", workers=1, **options)
        read = fcidump.read(path, verbose=False)
        return fci.direct_spin1.kernel(
            read["H1"], read["H2"], read["NORB"], read["NELEC"], ecore=read["ECORE"]
        )[0]

    return of


def test_a_core_that_is_left_out_is_frozen(energy, hf):
    with pytest.warns(InputWarning, match="leave out the core, so its 2 electrons are frozen"):
        assert energy(slice(1, None), electrons=2) == pytest.approx(-7.882278, abs=2e-6)
    with pytest.warns(InputWarning, match="its 2 electrons are frozen in Hartree-Fock's orbitals"):
        assert energy(slice(1, 3), electrons=2) == pytest.approx(mcscf.CASCI(hf, 2, 2).kernel()[0], abs=2e-6)


def test_leading_orbitals_are_frozen_on_request(energy, hf):
    assert energy(slice(3), frozen=1) == pytest.approx(mcscf.CASCI(hf, 2, 2).kernel()[0], abs=2e-6)


def test_fewer_electrons_in_orbitals_that_hold_the_core_are_an_ion(energy, hf, twin):
    ion = twin.mol.copy().build(charge=2).RHF()
    exact = mcscf.CASCI(ion, 3, 2).kernel(hf.mo_coeff)[0]
    assert energy(slice(3), electrons=2) == pytest.approx(exact, abs=2e-6)


def test_a_core_that_cannot_be_frozen_is_not_passed_over(energy):
    with pytest.warns(InputWarning, match="leave out occupied ones, but all 4 electrons go into them"):
        energy(slice(1, None))
    with pytest.raises(InputError, match="frozen must be a whole number from 0 to 1"):
        energy(slice(None), frozen=2)
