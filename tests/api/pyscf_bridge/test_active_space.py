"""FCIDUMP with frozen columns has the energy of PySCF's CASCI, restricted and unrestricted."""

import numpy as np
import pytest
from pyscf import fci, mcscf
from pyscf.tools import fcidump

from aiida_liberi import InputError, InputWarning, write_fcidump
from aiida_liberi.api import pyscf_bridge
from tests.libcint import WATER, Twin, unrestricted_fcidump_energy

pytestmark = pytest.mark.filterwarnings("error::aiida_liberi.errors.InputWarning")


@pytest.fixture(scope="module")
def twin():
    return Twin(*WATER, "6-31g")


@pytest.fixture(scope="module")
def hf(twin):
    return twin.mol.RHF().run(conv_tol=1e-11)


@pytest.fixture
def written(twin, tmp_path, monkeypatch):
    monkeypatch.setattr(pyscf_bridge, "_repulsion", None)  # the integrals of the basis are never asked for

    def write(orbitals, frozen, **options):
        path = tmp_path / "FCIDUMP"
        write_fcidump(
            twin.system, path, orbitals=orbitals, frozen=frozen, convention="pyscf", workers=1, **options
        )
        return path

    return write


@pytest.mark.parametrize("electrons", [None, 4])
def test_restricted_casci_is_pyscfs_in_any_mixture_of_the_active_orbitals(written, hf, electrons):
    mixed = hf.mo_coeff[:, 3:8] @ np.linalg.qr(np.random.default_rng(0).normal(size=(5, 5)))[0]
    read = fcidump.read(written(mixed, hf.mo_coeff[:, :3], electrons=electrons), verbose=False)
    assert (read["NORB"], read["NELEC"], read["MS2"]) == (5, 4, 0)
    energy = fci.direct_spin1.kernel(read["H1"], read["H2"], 5, 4, ecore=read["ECORE"])[0]
    assert energy == pytest.approx(mcscf.CASCI(hf, 5, 4).kernel()[0], abs=1e-5)


@pytest.mark.parametrize(("cores", "electrons"), [((3, 3), (2, 1)), ((3, 2), (2, 2))])
def test_unrestricted_casci_is_pyscfs(written, twin, cores, electrons):
    ion = twin.mol.copy().build(charge=1, spin=1).UHF().run(conv_tol=1e-11)
    active = [own[:, count : count + 4] for own, count in zip(ion.mo_coeff, cores, strict=True)]
    frozen = [own[:, :count] for own, count in zip(ion.mo_coeff, cores, strict=True)]
    exact = mcscf.UCASCI(ion, 4, electrons, ncore=cores).kernel()[0]
    assert unrestricted_fcidump_energy(written(active, frozen, charge=1)) == pytest.approx(exact, abs=1e-5)


def test_an_occupied_orbital_that_is_neither_frozen_nor_active_gets_a_warning(written, hf):
    with pytest.warns(InputWarning, match="leave out occupied ones, but all 4 electrons go into them"):
        written(hf.mo_coeff[:, [3, 5, 6]], hf.mo_coeff[:, :3], tolerance=1e-4)


def test_frozen_orbitals_that_cannot_be_are_refused(written, hf):
    c = hf.mo_coeff
    for orbitals, frozen, cause in [
        (c[:, :6], c[:, :2], "both frozen and active"),
        (c[:, 5:], c[:, :5], "leave none of the 10"),
        (c[:, 3:5], c[:, :1], "8 electrons do not fit in 2 orbitals"),
        (c[:, 3:7], 2 * c[:, :3], "not orthonormal"),
        (c[:, 3:7], c[:, 0], "must be columns of 13 rows"),
        (c[:, 3:7], [c[:, :3]] * 2, "need two sets of active"),
        (None, c[:, :3], "give those too"),
    ]:
        with pytest.raises(InputError, match=cause):
            written(orbitals, frozen, tolerance=1e-3)
