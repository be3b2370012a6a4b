"""Hartree-Fock does not collapse in a nearly dependent basis, however it gets the Hamiltonian."""

import numpy as np
import pytest
from pyscf.tools import fcidump

from aiida_liberi import AccuracyWarning, Basis, Shell, System, to_pyscf, write_fcidump
from aiida_liberi.api.pyscf_bridge import hamiltonian_of
from aiida_liberi.engine.settings import Settings
from aiida_liberi.formats.export.integrals import export_integrals
from aiida_liberi.formats.hdf5.integrals import IntegralsFile
from aiida_liberi.stages.integrate.stored import write_integrals
from aiida_liberi.stages.overlaps import overlaps_of
from aiida_liberi.stages.parallel.resources import Resources
from tests.libcint import Twin

EXACT = -4.122922  # from libcint. The overlap's lowest eigenvalues are 2e-9, 2e-7, 1e-5, 1e-5 and 3e-4.


@pytest.fixture(scope="module")
def chain():
    shells = [[0, [exponent, 1]] for exponent in (2.0, 0.4, 0.12, 0.03)]
    return Twin(["H"] * 8, [(0, 0, 1.4 * i) for i in range(8)], {"H": shells})


def energy_in(path):
    return fcidump.to_scf(str(path)).run(chkfile=None).e_tot


def test_the_tolerance_is_tightened_and_what_it_cannot_save_is_dropped(chain, caplog):
    with pytest.warns(AccuracyWarning, match="2 of 32 eigenvalues .* dropped, and 30 orbitals remain"):
        hf = to_pyscf(chain.system, workers=1).run()
    assert "tightened from 1e-06 to 1e-10" in caplog.text
    assert hf.e_tot == pytest.approx(EXACT, abs=1e-6)
    assert hf.MP2().run().e_corr == pytest.approx(chain.mol.RHF().run().MP2().run().e_corr, abs=1e-5)
    hf.mo_coeff = hf.check_linear_dependency(hf.get_ovlp())
    with pytest.warns(AccuracyWarning, match="the orbitals lie in nearly dependent functions"):
        hf.run(max_cycle=0)


@pytest.mark.filterwarnings("ignore:.*can enlarge errors")
def test_fcidump_has_the_orbitals_that_can_be_saved(chain, tmp_path):
    with pytest.warns(AccuracyWarning, match="30 orbitals remain"):
        write_fcidump(chain.system, tmp_path / "FCIDUMP", workers=1)
    assert energy_in(tmp_path / "FCIDUMP") == pytest.approx(EXACT, abs=1e-6)


@pytest.mark.filterwarnings("ignore:.*can enlarge errors")
def test_stored_integrals_serve_the_orbitals_that_their_error_allows(chain, tmp_path):
    settings, resources = Settings(), Resources(workers=1)
    write_integrals(tmp_path / "a.h5", overlaps_of(chain.system, settings, resources), settings, resources)
    own = hamiltonian_of(chain.system, workers=1)
    advice = "28 orbitals remain. Integrals within 1e-10 would save 2"
    with IntegralsFile(tmp_path / "a.h5") as file, pytest.warns(AccuracyWarning, match=advice):
        export_integrals(file, tmp_path / "FCIDUMP", hamiltonian=own)
    # libcint's energy without the four lowest eigenvectors of the overlap
    assert energy_in(tmp_path / "FCIDUMP") == pytest.approx(-4.1228334, abs=2e-6)


def test_the_fcidump_of_an_atom_is_exact_at_any_tolerance(tmp_path):
    twin = Twin(["He"], [[0, 0, 0]], {"He": [[0, [0.3 * 1.7**n, 1]] for n in range(5)]})
    write_fcidump(twin.system, tmp_path / "FCIDUMP", 1e-3, workers=1)
    assert energy_in(tmp_path / "FCIDUMP") == pytest.approx(twin.mol.RHF().kernel(), abs=1e-6)


def test_an_atom_keeps_functions_that_pyscf_alone_would_drop():
    basis = Basis([Shell.slater(1, 0, 1.999), Shell.slater(1, 0, 2.001)])
    hf = to_pyscf(System(["He"], [[0, 0, 0]], {"He": basis}), workers=1).run()
    assert np.linalg.eigvalsh(hf.get_ovlp())[0] < 1e-6
    # The two span 1s and 2s with ζ = 2, to second order in their difference.
    limit = Basis([Shell.slater(1, 0, 2), Shell.slater(2, 0, 2)])
    assert hf.e_tot == pytest.approx(to_pyscf(System(["He"], [[0, 0, 0]], {"He": limit})).kernel(), abs=1e-6)
    assert hf.e_tot < -2.75 - 0.05  # 1s with ζ = 2 alone has -2.75
