"""Hybrids against PySCF's own for the same functional, and against the reference values of real runs."""

import numpy as np
import pytest

import aiida_liberi as liberi
from aiida_liberi import AccuracyWarning, InputError, InputWarning, Run, Shell, System
from tests.libcint import Twin
from tests.pyscf_runs import (
    EV,
    crystal,
    crystal_hybrid,
    hydrogen,
    methyl,
    methyl_hybrid,
    molecular_hybrid,
    run_of,
)

MEV = 1e-3 / EV


def test_an_open_shell_molecule_gets_pyscfs_self_consistent_levels_and_energy():
    pbe, run = methyl()
    result = liberi.hybrid(run, workers=1)
    theirs = methyl_hybrid()
    assert np.abs(result.levels() - theirs.mo_energy).max() < 5 * MEV
    assert np.abs(result.hamiltonian() - theirs.get_fock(dm=theirs.make_rdm1())).max() < 5 * MEV
    assert result.findings.energy_correction == pytest.approx(theirs.e_tot - pbe.e_tot, abs=5e-5)
    filled = theirs.mo_occ > 0
    assert result.gap == pytest.approx(
        theirs.mo_energy[~filled].min() - theirs.mo_energy[filled].max(), abs=5 * MEV
    )
    assert result.findings.after.moment == pytest.approx(1)


def test_a_crystal_gets_pyscfs_self_consistent_bands_and_energy():
    pbe, run = crystal()
    with pytest.warns(InputWarning, match=r"may be off by \d+ meV, mostly because kmesh is \[2, 2, 2\]"):
        result = liberi.hybrid(run, kmesh=(2, 2, 2), workers=1)
    theirs = crystal_hybrid()
    assert np.abs(result.levels(pbe.cell.get_scaled_kpts(pbe.kpts))[0] - theirs.mo_energy).max() < 5 * MEV
    assert result.findings.energy_correction == pytest.approx(theirs.e_tot - pbe.e_tot, abs=1e-4)


def test_pbe0_of_a_molecule_is_pyscfs():
    pbe, run = methyl()
    result, theirs = liberi.hybrid(run, "pbe0", workers=1), pbe.copy().run(pbe.make_rdm1(), xc="pbe0")
    assert np.abs(result.levels() - theirs.mo_energy).max() < 5 * MEV
    assert result.findings.energy_correction == pytest.approx(theirs.e_tot - pbe.e_tot, abs=5e-5)


def test_pbe0_of_a_crystal_is_pyscfs_with_the_truncated_kernel():
    pbe, run = crystal()
    with pytest.warns(InputWarning, match="mostly because kmesh is"):
        result = liberi.hybrid(run, "pbe0", (2, 2, 2), workers=1)
    theirs = pbe.copy().run(pbe.make_rdm1(), xc="pbe0", exxdiv="vcut_sph", conv_tol=1e-8)
    assert np.abs(result.levels(pbe.cell.get_scaled_kpts(pbe.kpts))[0] - theirs.mo_energy).max() < 5 * MEV
    assert result.findings.energy_correction == pytest.approx(theirs.e_tot - pbe.e_tot, abs=1e-4)


def test_pbe0_knows_the_error_of_a_coarse_mesh():
    run = crystal()[1]
    with pytest.warns(InputWarning, match="mostly because kmesh is"):
        coarse = liberi.hybrid(run, "pbe0", (4, 4, 4), self_consistent=False, workers=1)
    error = abs(coarse.gap - liberi.hybrid(run, "pbe0", self_consistent=False, workers=1).gap)
    assert error / 2 < coarse.findings.gap_error < 4 * error


@pytest.mark.parametrize("functional", ["hse06", "pbe0"])
def test_the_chosen_mesh_gives_the_gap_of_a_much_finer_one(functional):
    run = crystal()[1]
    chosen, finer = (
        liberi.hybrid(run, functional, mesh, self_consistent=False, workers=1) for mesh in (None, (15,) * 3)
    )
    assert abs(chosen.gap - finer.gap) < 5 * MEV
    assert chosen.findings.gap_error < 5 * MEV


def test_a_fraction_of_zero_gives_back_the_runs_own_bands():
    run, k = crystal()[1], [0.13, -0.31, 0.4]
    result = liberi.hybrid(run, kmesh=(3, 3, 3), fraction=0, workers=1)
    assert np.abs(result.levels(k) - run.levels(k)).max() < 1e-10
    assert (result.gap, result.findings.energy_correction) == pytest.approx((result.gap_before, 0), abs=1e-10)


@pytest.mark.parametrize("periodic", [1, 2, 3])
def test_molecules_far_apart_on_a_lattice_keep_their_levels(periodic):
    run, cell = methyl()[1], np.array([[0, 0, 30.0], [32, 0, 0], [3, 31, 0]])[:periodic]
    system = System(run.system.symbols, run.system.positions, run.system.bases, cell=cell)
    matrices, more = (run.hamiltonian()[:, None], run.overlap()[None]), {"core_densities": run.core_densities}
    repeated = Run(system, *matrices, run.electrons, [[0, 0, 0]], "pyscf", moment=1, **more)
    ours = liberi.hybrid(repeated, kmesh=(1, 1, 1), grid_step=0.4, tolerance=1e-5, workers=1)
    assert np.abs(ours.levels() - liberi.hybrid(run, grid_step=0.4, workers=1).levels()).max() < 10 * MEV


def test_a_nearly_dependent_basis_gives_no_spurious_level():
    from pyscf import dft, gto

    basis = {"H": [[0, [exponent, 1]] for exponent in (1.5, 0.4, 0.403)]}
    twin = Twin(("H", "H"), ((0, 0, 0), (0, 0, 1.4)), basis)
    pbe = dft.RKS(
        gto.M(atom=twin.mol.atom, basis=basis, pseudo="gth-pbe", unit="bohr", verbose=0), xc="pbe"
    ).run()
    run = run_of(twin, pbe.get_fock(), pbe.get_ovlp(), 2)
    assert np.linalg.eigvalsh(run.overlap())[0] < 1e-5
    theirs = molecular_hybrid(pbe)
    assert np.abs(liberi.hybrid(run, workers=1).levels()[0, :3] - theirs.mo_energy[:3]).max() < 5 * MEV


def test_a_core_density_acts_on_the_response_alone_and_a_missing_one_is_said():
    run, r = methyl()[1], np.linspace(0, 5, 200)

    def result(cores, **options):
        changed = Run(
            run.system, run.hamiltonian(), run.overlap(), 7, None, "pyscf", core_densities=cores, moment=1
        )
        return liberi.hybrid(changed, grid_step=0.4, workers=1, **options)

    with pytest.warns(InputWarning, match="core density of C is not known"):
        unknown = result({"H": None})
    assert unknown.findings.missing_cores == ["C"]
    cores = {"H": None, "C": (r, np.exp(-(r**2)))}
    assert 0.2 * MEV < np.abs(result(cores).levels() - unknown.levels()).max() < 100 * MEV
    assert result(cores, self_consistent=False).gap == pytest.approx(
        result({}, self_consistent=False).gap, abs=1e-9
    )


def test_a_loop_that_runs_out_of_steps_keeps_its_last_one_and_says_so():
    with pytest.warns(AccuracyWarning, match="did not converge in 1 steps"):
        result = liberi.hybrid(hydrogen(), max_steps=1, workers=1)
    assert not result.findings.converged
    assert result.gap == pytest.approx(result.findings.steps[0].gap)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"functional": "b3lyp"}, "functional must be one of"),
        ({"fraction": 25}, "from 0 to 1"),
        ({"kmesh": (2, 2, 2)}, "needs a crystal"),
    ],
)
def test_bad_options_are_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        liberi.hybrid(hydrogen(), **options)


def test_all_electron_orbitals_and_a_huge_mesh_are_refused_at_once():
    system = System(["Zn"], [[0, 0, 0]], {"Zn": liberi.Basis([Shell.slater(1, 0, 30.0)])})
    with pytest.raises(InputError, match="too sharp for a uniform grid"):
        liberi.hybrid(Run(system, [[-450.0]], [[1.0]], 1))
    with pytest.raises(liberi.ResourceError, match=r"k mesh \[900, 900, 900\]"):
        liberi.hybrid(crystal()[1], kmesh=(900, 900, 900))


# The run, whether self-consistent, the gap and that at Γ in eV with their accuracy, and the exact exchange.
REFERENCES = [
    ("openmx/water", False, 10.526, 10.526, 5e-3, -3.4457),
    ("openmx/water", True, 10.447, 10.447, 1e-2, -3.4522),
    ("siesta/si_4.1", False, 1.275, 3.340, 5e-3, -1.6503),
    *(
        pytest.param(*row, marks=pytest.mark.system)
        for row in [
            ("siesta/si_4.1", True, 1.309, 3.372, 5e-3, -1.6568),
            ("openmx/si", False, 1.208, 3.352, 5e-3, -1.6484),
            ("openmx/gaas", False, 1.443, 1.443, 1e-2, None),
            ("openmx/mgo", False, 6.588, 6.588, 1e-2, None),
        ]
    ),
]


@pytest.mark.filterwarnings("ignore:the gap may be off.*because kmesh is")  # the references' mesh is given
@pytest.mark.parametrize(("name", "self_consistent", "gap", "at_gamma", "accuracy", "exchange"), REFERENCES)
def test_real_runs_give_the_reference_values(
    shared, name, self_consistent, gap, at_gamma, accuracy, exchange
):
    run = liberi.read_run(shared / "runs" / name, shared / "runs/openmx/DFT_DATA19")
    result = liberi.hybrid(
        run, "hse06", (8, 8, 8) if run.system.periodic else None, self_consistent, workers=1
    )
    assert result.gap * EV == pytest.approx(gap, abs=accuracy)
    assert np.diff(result.levels()[0])[round(run.electrons) // 2 - 1] * EV == pytest.approx(
        at_gamma, abs=accuracy
    )
    assert exchange is None or result.exact_exchange == pytest.approx(exchange, abs=2e-4)
