import numpy as np
import pytest
import scipy.linalg
from ase.build import molecule
from pyscf import df, lib

import aiida_liberi as liberi
from aiida_liberi import Basis, InputError, System
from aiida_liberi.api.ri import DensityFit, three_center, two_center
from tests.auxiliary import AUXILIARY, FitTwin
from tests.libcint import SMALL, WATER

JKFIT = "def2-universal-jkfit"
ANALYTIC, TABULATED = (FitTwin(*WATER, SMALL, AUXILIARY, tabulated) for tabulated in (False, True))
both = pytest.mark.parametrize("twin", [ANALYTIC, TABULATED], ids=["analytic", "tabulated"])


def random_density(size, count=()):
    return np.random.default_rng(0).normal(0, 0.2, (*count, size, size))


def occupied_density(size, count):
    orbitals = random_density(size)[:, :count]
    return 2 * orbitals @ orbitals.T


@pytest.mark.parametrize("omega", [None, 0.3])
def test_the_numerical_path_equals_the_analytic_one(omega):
    auxiliary = {"O": [*AUXILIARY["O"], [0, [0.1, 1]], [0, [60.0, 1]], [6, [1.5, 1]]], "H": AUXILIARY["H"]}
    twins = [FitTwin(*WATER, SMALL, auxiliary, tabulated) for tabulated in (False, True)]
    for integrals in (three_center, two_center):
        analytic, numerical = (integrals(twin.system, twin.auxiliary, 1e-7, omega) for twin in twins)
        assert 0 < np.abs(analytic - numerical).max() < 1e-7


def test_a_cutoff_that_spoils_the_integrals_gives_a_warning():
    with pytest.warns(liberi.AccuracyWarning, match="lmax_gl = 1"):
        three_center(TABULATED.system, TABULATED.auxiliary, settings={"lmax_gl": 1})
    with pytest.warns(liberi.AccuracyWarning, match="lmax_gl = 1"):
        two_center(TABULATED.system, TABULATED.auxiliary, settings={"lmax_gl": 1})
    with pytest.warns(liberi.AccuracyWarning, match="ngl = 6"):
        DensityFit(TABULATED.system, TABULATED.auxiliary, settings={"ngl": 6})


def test_j_k_and_the_factor_equal_pyscf_s_with_a_set_by_name():
    mol = FitTwin(*WATER, "def2-svp", JKFIT).mol
    system = System(*WATER, {element: liberi.load_basis("def2-svp", element=element) for element in "OH"})
    density, peer = occupied_density(mol.nao, 5), df.DF(mol, JKFIT).build()
    coulomb, exchange = peer.get_jk(density)
    ours = liberi.jk(system, density, auxiliary=JKFIT, convention="pyscf")
    assert np.abs(np.subtract(ours, (coulomb, exchange))).max() < 1e-8

    factor = DensityFit(system, JKFIT, convention="pyscf").factor()
    assert factor.shape == peer._cderi.shape
    assert np.abs(factor.T @ factor - peer._cderi.T @ peer._cderi).max() < 1e-9
    peer._cderi = factor
    assert np.abs(peer.get_jk(density)[1] - exchange).max() < 1e-8


@both
@pytest.mark.parametrize("omega", [None, 0.3])
def test_several_complex_unsymmetric_densities_follow_the_formula(twin, omega):
    real, imaginary = random_density(twin.system.size, (2, 2))
    density, fitted = real + 1j * imaginary, twin.fitted(omega)
    coulomb, exchange = liberi.jk(twin.system, density, 1e-9, omega, auxiliary=twin.auxiliary)
    assert np.abs(coulomb - np.einsum("ijkl,slk->sij", fitted, density)).max() < 1e-8
    assert np.abs(exchange - np.einsum("ijkl,sjk->sil", fitted, density)).max() < 1e-8


@both
@pytest.mark.parametrize("direct", [False, True])
def test_stored_and_direct_j_follow_the_formula(twin, direct):
    fit, fitted = DensityFit(twin.system, twin.auxiliary, 1e-9, direct=direct), twin.fitted()
    for density in (random_density(twin.system.size), np.zeros((twin.system.size,) * 2)):
        assert np.abs(fit.coulomb(density) - np.einsum("ijkl,lk", fitted, density)).max() < 1e-8
        assert np.abs(fit.exchange(density) - np.einsum("ijkl,jk", fitted, density)).max() < 1e-8


@both
def test_the_ri_j_energy_never_exceeds_the_exact_one(twin):
    factor = lib.unpack_tril(DensityFit(twin.system, twin.auxiliary, 1e-9).factor()).reshape(
        -1, twin.system.size**2
    )
    missing = np.linalg.eigvalsh(twin.exact().reshape(factor.shape[1], -1) - factor.T @ factor)
    assert missing[0] > -1e-8  # for every density
    assert missing[-1] > 1e-3


@both
def test_the_reported_ri_error_is_the_true_one(twin):
    report = DensityFit(twin.system, twin.auxiliary).report
    assert report["ri_error"] == pytest.approx(np.abs(twin.fitted() - twin.exact()).max(), rel=0.1)
    assert report["error_estimate"] < 1e-6
    assert (report["dropped"], report["auxiliary_functions"]) == (0, twin.auxmol.nao)


@both
def test_functions_that_repeat_others_are_dropped_and_counted(twin):
    hydrogen = twin.auxiliary["H"].shells
    fit = DensityFit(twin.system, {**twin.auxiliary, "H": Basis([*hydrogen, hydrogen[0], hydrogen[2]])}, 1e-8)
    density = random_density(twin.system.size)
    assert fit.report["dropped"] == 2 * 4
    assert len(fit.factor()) == twin.auxmol.nao
    assert np.abs(fit.coulomb(density) - np.einsum("ijkl,lk", twin.fitted(), density)).max() < 1e-7


def test_results_do_not_depend_on_the_workers():
    from distributed import Client

    def results(workers):
        fit = DensityFit(TABULATED.system, TABULATED.auxiliary, workers=workers, direct=True)
        density = random_density(TABULATED.system.size)
        return np.array([fit.coulomb(density), fit.exchange(density)])

    with Client(processes=False, n_workers=2, threads_per_worker=1, dashboard_address=None) as client:
        one, three, cluster = results(1), results(3), results(client)
    assert max(np.abs(one - three).max(), np.abs(one - cluster).max()) < 1e-12


def energy_errors(system, density, thresholds):
    """How far the Coulomb and the exchange energy fall short, per atom, as [threshold, J or K]."""
    exact = liberi.jk(system, density, 1e-7)
    fitted = [liberi.jk(system, density, auxiliary="auto", settings=settings) for settings in thresholds]
    return np.einsum("tmij,ji->tm", np.subtract(exact, fitted), density) / (2 * len(system.symbols))


THRESHOLDS = [{"ri_threshold": 1e-2}, {"ri_threshold": 1e-3}, {}]


def test_an_automatic_basis_improves_with_its_threshold():
    errors = energy_errors(TABULATED.system, occupied_density(TABULATED.system.size, 4) / 2, THRESHOLDS)
    assert (np.diff(errors, axis=0) < 0).all()
    assert (errors > 0).all()
    assert errors[-1].max() < 1e-4


@pytest.mark.parametrize(("name", "occupied"), [("H2O", 4), ("C6H6", 15)])
def test_an_automatic_basis_gives_openmx_energies_to_1e_4_per_atom(shared, name, occupied):
    atoms, folder = molecule(name), shared / "basis/openmx"
    bases = {
        each: liberi.load_basis(folder / f"{each}5.0.pao", select="s2p1" if each == "H" else "s2p2d1")
        for each in set(atoms.symbols)
    }
    system = System(list(atoms.symbols), atoms.positions, bases, unit="angstrom")
    overlap, kinetic, attraction = liberi.one_electron(system, 1e-3)
    orbitals = scipy.linalg.eigh(kinetic + attraction, overlap)[1][:, :occupied]
    errors = energy_errors(system, 2 * orbitals @ orbitals.T, THRESHOLDS)
    assert (np.diff(errors, axis=0) < 0).all()
    assert (errors > 0).all()
    assert errors[-1].max() < 1e-4


def test_a_species_takes_its_own_auxiliary_basis_or_else_its_element_s():
    bases, auxiliary = ANALYTIC.system.bases, ANALYTIC.auxiliary
    system = System(["O", "H_a", "H_b"], WATER[1], {"O": bases["O"], "H_a": bases["H"], "H_b": bases["H"]})
    chosen = DensityFit(system, {**auxiliary, "H_b": auxiliary["O"]}).auxiliary
    assert chosen == {"O": auxiliary["O"], "H_a": auxiliary["H"], "H_b": auxiliary["O"]}


@pytest.mark.parametrize("call", [three_center, two_center, DensityFit])
@pytest.mark.parametrize(
    ("auxiliary", "cause"),
    [
        ({"O": ANALYTIC.auxiliary["O"]}, "no auxiliary basis for H"),
        ({"O": "auto", "H": "auto"}, "must be a Basis"),
        (ANALYTIC.auxiliary["O"], "auxiliary must be"),
        ("no-such-fit", "no-such-fit"),
    ],
)
def test_a_bad_auxiliary_basis_is_refused(call, auxiliary, cause):
    with pytest.raises(InputError, match=cause):
        call(ANALYTIC.system, auxiliary)


@pytest.mark.parametrize("omega", [None, 0.3])
def test_a_crystal_is_refused(omega):
    crystal = System(*WATER, ANALYTIC.system.bases, cell=9 * np.eye(3))
    for call in (three_center, two_center, DensityFit):
        with pytest.raises(InputError, match="is for molecules"):
            call(crystal, "auto", omega=omega)
    with pytest.raises(InputError, match="is for molecules"):
        liberi.jk(crystal, np.eye(crystal.size), omega=0.3, auxiliary="auto")


def test_a_density_of_the_wrong_shape_is_refused():
    with pytest.raises(InputError, match="shape"):
        DensityFit(ANALYTIC.system, ANALYTIC.auxiliary).coulomb(np.eye(3))


def test_integrals_that_cannot_fit_in_memory_are_refused_at_once():
    positions = 3.0 * np.indices((20, 20, 20)).reshape(3, -1).T
    system = System(["O"] * len(positions), positions, ANALYTIC.system.bases)
    for call in (three_center, two_center, DensityFit):
        with pytest.raises(liberi.ResourceError, match="memory"):
            call(system, ANALYTIC.auxiliary)
