"""The kernels erf and yukawa in every mode, and the truncated 1/r of a solid's exchange."""

import numpy as np
import pytest
from pyscf import df
from scipy.special import erfc, erfcx

import aiida_liberi as liberi
from aiida_liberi import Basis, InputError, Orbital, Shell, System
from tests.libcint import SMALL, WATER, Twin, with_kernel
from tests.pyscf_runs import crystal

# Near and distant atoms, so that every kind of mesh takes part.
SPREAD = Twin(["O", "H", "H", "H"], [[0, 0, 0], [0.3, 1.4, -0.9], [9, 2, 5], [-20, 31, 8]], SMALL)
KERNELS = [("erf", 0.4), ("yukawa", 0.02), ("yukawa", 0.7)]


def cloud_energy(exponent, distance, omega):
    """Yukawa's energy of two unit charges exp(-exponent r²), in closed form."""
    root = np.sqrt(exponent / 2)
    a, x = omega / (2 * root), root * distance
    if not distance:
        return 2 * root / np.sqrt(np.pi) - omega * erfcx(a)
    inner = erfcx(a - x) * np.exp(-(x**2)) if a > x else erfc(a - x) * np.exp(a**2 - 2 * a * x)
    return (inner - erfcx(a + x) * np.exp(-(x**2))) / (2 * distance)


def charge_repulsion(exponent, distance, **settings):
    """(aa|bb) of two normalised s Gaussians, whose squares are exp(-exponent r²)."""
    a, b = (Orbital(Shell.gaussian(0, exponent / 2), 0, [0, 0, z]) for z in (0, distance))
    return liberi.integral(a, a, b, b, harmonics="real", tolerance=1e-9, settings=settings).value


@pytest.mark.parametrize("omega", [1e-9, 1e-3, 0.11, 1, 30])
def test_yukawa_gives_the_closed_form_of_two_gaussian_charges(omega):
    for exponent, distance in [(1.5, 0), (0.2, 3), (400, 0.1), (1.5, 14), (1.5, 90)]:
        ours = charge_repulsion(exponent, distance, kernel="yukawa", omega=omega)
        assert ours == pytest.approx(cloud_energy(exponent, distance, omega), abs=1e-9)


@pytest.mark.parametrize(("kernel", "omega"), [*KERNELS, ("erf", 0.01), ("erf", 50)])
def test_all_integrals_are_libcints_to_1e_8(kernel, omega):
    report = {}
    ours = liberi.eri(SPREAD.system, 1e-8, omega, workers=1, settings={"kernel": kernel}, report=report)
    error = np.abs(ours - SPREAD.integrals(omega=omega, kernel=kernel)).max()
    assert error < 1e-8
    assert error / 3 < report["error_estimate"] < 1e-8


@pytest.mark.parametrize("omega", [0, 1e-300, 1e-6])
def test_yukawa_tends_to_the_bare_kernel_less_omega(omega):
    ours = liberi.eri(SPREAD.system, 1e-8, omega, workers=1, settings={"kernel": "yukawa"})
    overlap = SPREAD.integrals("int1e_ovlp")
    assert np.abs(ours - SPREAD.integrals() + omega * np.multiply.outer(overlap, overlap)).max() < 1e-8


@pytest.mark.parametrize(("kernel", "omega"), KERNELS[::2])
def test_matrices_forces_orbitals_and_laguerre_nodes_take_the_kernel(kernel, omega):
    twin, random = Twin(*WATER, SMALL), np.random.default_rng(0)
    columns = random.normal(size=(twin.system.size, 3)) / 4
    density, exact = columns @ columns.T, twin.integrals(omega=omega, kernel=kernel)
    options = {"omega": omega, "workers": 1, "settings": {"kernel": kernel}}
    matrices = np.einsum("ijkl,lk", exact, density), np.einsum("ijkl,jk", exact, density)
    assert np.abs(np.subtract(liberi.jk(twin.system, density, **options), matrices)).max() < 1e-6
    slopes = liberi.jk_gradient(twin.system, density, **options)
    assert np.abs(np.subtract(slopes, twin.gradients(density, omega, kernel))).max() < 1e-6
    chosen = np.einsum("ijkl,ip,jq,kr,ls", exact, *[columns] * 4, optimize=True)
    assert np.abs(liberi.eri(twin.system, orbitals=columns, **options) - chosen).max() < 1e-6
    options["settings"]["ngl"] = 60
    assert np.abs(liberi.eri(twin.system, **options) - exact).max() < 1e-6


@pytest.mark.parametrize("kernel", ["erf", "yukawa"])
def test_derivatives_of_one_integral_follow_the_kernel(kernel):
    a, b = (Orbital(Shell.gaussian(0, 0.6), 0, [0, 0, z]) for z in (0, 2))
    slope = liberi.integral(a, a, b, b, 0.3, "real", True, settings={"kernel": kernel}).gradient[2:, 2].sum()
    near, far = (charge_repulsion(1.2, 2 + step, kernel=kernel, omega=0.3) for step in (-2e-3, 2e-3))
    assert slope == pytest.approx((far - near) / 4e-3, abs=1e-6)


def test_hubbards_u_of_hydrogen_has_its_closed_form_with_yukawa():
    x = 0.8 / 2  # ω over the exponent of the density
    exact = 2 * (5 + 4 * x + x**2) / (16 * (1 + x) ** 4)
    result = liberi.hubbard(Shell.slater(1, 0, 1.0), 1e-8, 0.8, settings={"kernel": "yukawa"})
    assert pytest.approx(exact, abs=1e-8) == result.U


@pytest.mark.parametrize(("kernel", "omega"), KERNELS[::2])
def test_gaussians_take_the_kernel_in_the_resolution_of_the_identity(kernel, omega):
    twin = Twin(["H", "H"], [[0, 0, 0], [0, 0.4, 1.4]], {"H": [[0, [0.5, 1]], [0, [1.3, 1]]]})
    exponents, mol = [0.6, 1.0, 1.8, 2.6], twin.mol
    system = System(
        ["H", "H"], twin.system.positions, {"H": Basis([Shell.gaussian(0, a) for a in (0.5, 1.3)])}
    )
    auxiliary = {"H": Basis([Shell.gaussian(0, exponent) for exponent in exponents])}
    theirs = df.addons.make_auxmol(mol, {"H": [[0, [exponent, 1]] for exponent in exponents]})
    options = {"omega": omega, "workers": 1, "settings": {"kernel": kernel}}
    three = with_kernel(mol, lambda: df.incore.aux_e2(mol, theirs), omega, kernel)
    two = with_kernel(theirs, lambda: theirs.intor("int2c2e"), omega, kernel)
    assert np.abs(liberi.three_center(system, auxiliary, **options) - three).max() < 1e-6
    assert np.abs(liberi.two_center(system, auxiliary, **options) - two).max() < 1e-6
    coulomb = liberi.jk(system, np.eye(4), auxiliary=auxiliary, **options)[0]
    assert np.abs(coulomb - three @ np.linalg.solve(two, np.einsum("iip", three))).max() < 1e-4


def plane_wave_exchange(field, density, factor):
    """PySCF's K on its FFT grid, for the kernel whose transform is `factor(G²)`."""

    def transform(cell, k, *_, **__):
        return factor(((cell.get_Gv() + k) ** 2).sum(axis=1))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("pyscf.pbc.tools.get_coulG", transform)
        return field.with_df.get_jk(density, kpts=field.kpts, with_j=False, exxdiv=None)[1]


def test_a_solids_exchange_is_pyscfs_with_the_truncated_kernel_and_with_yukawas():
    field, run = crystal()
    density, options = field.make_rdm1(), {"kmesh": (2, 2, 2), "convention": "pyscf", "workers": 1}
    truncated = field.with_df.get_jk(density, kpts=field.kpts, with_j=False, exxdiv="vcut_sph")[1]
    assert np.abs(liberi.exchange(run.system, density, 1e-5, **options) - truncated).max() < 1e-5
    yukawa = plane_wave_exchange(field, density, lambda square: 4 * np.pi / (square + 0.7**2))
    ours = liberi.exchange(run.system, density, 1e-5, 0.7, settings={"kernel": "yukawa"}, **options)
    assert np.abs(ours - yukawa).max() < 1e-5


def test_a_molecule_in_a_wide_box_has_its_own_bare_exchange():
    twin, density = Twin(*WATER, SMALL), np.eye(18) / 4
    boxed = System(twin.system.symbols, twin.system.positions, twin.system.bases, cell=40 * np.eye(3))
    exact = np.einsum("ijkl,jk", twin.integrals(), density)
    assert np.abs(liberi.exchange(boxed, density, workers=1) - exact).max() < 1e-6


@pytest.mark.parametrize(
    ("function", "directions", "settings", "cause"),
    [
        (liberi.jk, 0, {"kernel": "erf"}, "kernel erf needs an omega"),
        (liberi.jk, 0, {"kernel": "erf", "omega": 0}, "kernel erf needs an omega"),
        (liberi.jk, 0, {"kernel": "yukawa"}, "kernel yukawa needs an omega"),
        (liberi.jk, 0, {"kernel": "gauss", "omega": 1}, "one of erfc, erf, yukawa"),
        (liberi.exchange, 3, {"kernel": "erf", "omega": 1}, "crystal cannot take the kernel erf"),
        (liberi.jk, 3, {}, "crystal needs a screened kernel.*`exchange`"),
        (liberi.jk_gradient, 3, {}, "crystal needs a screened kernel"),
        (liberi.exchange, 2, {}, "a sheet needs a screened kernel.*three periodic directions"),
        (liberi.exchange, 1, {}, "a chain needs a screened kernel"),
        (liberi.exchange, 3, {"kernel": "yukawa", "omega": 0.01}, "the kernel reaches 1,382 bohr"),
    ],
)
def test_a_kernel_that_cannot_serve_is_refused(function, directions, settings, cause):
    cell = 5 * np.eye(3)[:directions] if directions else None
    system = System(["H"], [[0, 0, 0]], {"H": Basis([Shell.gaussian(0, 0.5)])}, cell=cell)
    with pytest.raises((InputError, liberi.ResourceError), match=cause):
        function(system, np.eye(1), settings=settings)
