"""Integrals and forces of shaken molecules against libcint and PySCF, in CPU time on one core.

    LIBERI_TEST_DATA=... python benchmarks/molecules.py [--check] [CASE ...]

Our times cover all three stages and the error estimate. `--check` also measures each error, against a tighter
tolerance and other expansion centres.
"""

import argparse
import cProfile
import pstats
import time
from functools import partial

import numpy as np
from common import benzene, ethene, libcint_seconds, openmx, pyscf_molecule, timed
from pyscf import grad, lib, scf
from threadpoolctl import threadpool_limits

import aiida_liberi as liberi
from aiida_liberi.engine.quartets.lists import Quartets
from aiida_liberi.engine.settings import Settings
from aiida_liberi.stages.integrate.workload import Workload
from aiida_liberi.stages.overlaps import overlaps_of
from aiida_liberi.stages.parallel.resources import Resources

# The file and the function of each share of the time. The error estimate has its own part in the others.
PARTS = {
    "pairs": ("overlaps.py", "overlaps_of"),
    "k tables": ("tables.py", "of"),
    "block kernel": ("blocks.py", "fill_blocks"),
    "force kernel": ("force_kernel.py", "add_force_sums"),
    "gradient densities": ("builder.py", "gradient_density"),
    "packing": ("scatter.py", "__call__"),
    "error estimate": ("workload.py", "error_estimate"),
}
# (n, l, ζ) of an all-electron double-zeta basis with polarisation.
SLATER = {
    "C": [(1, 0, 5.0), (1, 0, 7.68), (2, 0, 1.24), (2, 0, 1.98), (2, 1, 0.96), (2, 1, 2.2), (3, 2, 2.2)],
    "H": [(1, 0, 0.76), (1, 0, 1.28), (2, 1, 1.25)],
}


def six_gaussians(n, l, zeta):
    """A Slater function as a contraction of six even-tempered Gaussians, by least squares."""
    r, exponents = np.linspace(0.01, 14, 800) / zeta, zeta**2 * np.geomspace(20 / n**2, 0.065 / n**0.5, 6)
    primitives = r[:, None] ** (l + 1) * np.exp(-np.outer(r**2, exponents)) * exponents ** (l / 2 + 0.75)
    return [
        l,
        *np.column_stack([exponents, np.linalg.lstsq(primitives, r**n * np.exp(-zeta * r))[0]]).tolist(),
    ]


def shares(call):
    """The share of a call's time that each of `PARTS` takes."""
    with cProfile.Profile(time.process_time) as profiler:
        call()
    stats = pstats.Stats(profiler)
    times = {
        (key[0].rpartition("/")[2], key[2]): row[3] for key, row in stats.stats.items() if "liberi" in key[0]
    }
    return {name: times[key] / stats.total_tt for name, key in PARTS.items() if key in times}


def show(name, call, peer, peer_seconds):
    """Print a row of the table, and where its time goes. Returns the call's result."""
    report = {}
    result, seconds = timed(partial(call, report=report), 3)
    print(
        f"{name}: {seconds:.2f} s, {seconds / peer_seconds:.2f} times {peer} ({peer_seconds:.2f} s); "
        f"error estimate {report['error_estimate']:.1e}"
    )
    print("  " + ", ".join(f"{part} {share:.0%}" for part, share in shares(call).items()), flush=True)
    return result


def integrals(name, system, tolerance, peer, basis, check):
    """All unique integrals, against libcint's."""
    call = partial(liberi.eri, system, packed=True, workers=1)
    values = show(name, partial(call, tolerance), f"libcint in {peer}", libcint_seconds(system, basis, 2)[0])
    if check:
        values -= call(tolerance / 30, settings={"centers": "C1"})
        print(f"  largest error {np.abs(values).max():.1e}")


def kernel_rate(system):
    """Print the block kernel's rate beside BLAS's, on the tables of a whole molecule."""
    work = Workload.of(
        overlaps_of(system, Settings(), Resources(workers=1)), Settings(), Resources(workers=1)
    )
    placed, quartets = (
        work.overlaps.placed,
        Quartets.joined([work.quartets(n) for n in range(len(work.tiling))]),
    )
    seconds = timed(lambda: sum(1 for _ in work.integrator.passing_batches(placed, quartets)), 3)[1]
    segments, operations = work.integrator.prepare(placed, quartets).segments, 0
    for row in segments.rows:
        orders, sides = segments.orders[row["first_node"] :][: row["nodes"]], []
        for side, chosen in enumerate((quartets.bra, quartets.ket)):
            layout = placed.densities[chosen[row["quartet"]]].layout
            cells = np.maximum(orders[:, [side]] + 1 - np.abs(np.arange(-layout.mmax, layout.mmax + 1)), 0)
            counts = np.diff(layout.reduced_start)
            sides.append((cells.sum(axis=1), cells @ counts, counts.sum()))
        operations += 2 * min(a[0] @ b[1] + a[1].sum() * b[2] for a, b in (sides, sides[::-1]))
    rate, peaks = operations / seconds / 1e9, {}
    for name, kind in {"DGEMM": np.float64, "SGEMM": np.float32}.items():
        first, second = np.random.default_rng(0).random((2, 1500, 1500), kind)
        peaks[name] = 2 * len(first) ** 3 / timed(partial(np.matmul, first, second), 3)[1] / 1e9
    print(
        f"  X = T P and P X, up to each node's orders: {operations / 1e9:.1f} GFlop in the kernel's whole "
        f"{seconds:.2f} s, "
        + " and ".join(f"{rate / peak:.0%} of {name}'s {peak:.0f}" for name, peak in peaks.items()),
        "GFlop/s",
    )


def realistic_density(system):
    """A closed-shell density of 15 orbitals for benzene, from the Wolfsberg-Helmholz guess on the overlap matrix."""
    overlap = liberi.overlap(system, workers=1)
    energies = {"C": [-0.7, 0.5, *[-0.4] * 3, *[0.6] * 3, *[1.0] * 5], "H": [-0.5, 0.6, *[1.0] * 3]}
    levels = np.concatenate([energies[symbol] for symbol in system.symbols])
    hamiltonian = overlap * np.add.outer(levels, levels) / 2 - 0.4 * (overlap - np.eye(system.size))
    values, vectors = np.linalg.eigh(overlap)
    kept = vectors[:, values > 0.05] / np.sqrt(values[values > 0.05])
    occupied = kept @ np.linalg.eigh(kept.T @ hamiltonian @ kept)[1][:, :15]
    return 2 * occupied @ occupied.T


def benzene_at_1e_6(check):
    integrals("benzene at 1e-6", benzene(), 1e-6, "cc-pVDZ", "cc-pvdz", check)
    kernel_rate(benzene())


def benzene_at_1e_8(check):
    integrals("benzene at 1e-8", benzene(), 1e-8, "cc-pVDZ", "cc-pvdz", check)


def triple_zeta(check):
    system = ethene(openmx("C5.0", "s4p3d2f1"), openmx("H5.0", "s3p2d1"))
    integrals("ethene in triple zeta", system, 1e-6, "cc-pVTZ", "cc-pvtz", check)


def slater(check):
    system = ethene(
        *(liberi.Basis([liberi.Shell.slater(*shell) for shell in own]) for own in SLATER.values())
    )
    basis = {element: [six_gaussians(*shell) for shell in own] for element, own in SLATER.items()}
    integrals("ethene in Slater DZP", system, 1e-6, "six Gaussians a function", basis, check)


def forces(check):
    system = benzene()
    mol, call = (
        pyscf_molecule(system, "cc-pvdz"),
        partial(liberi.jk_gradient, system, realistic_density(system)),
    )
    peer = timed(partial(grad.rhf.get_jk, mol, scf.hf.init_guess_by_huckel(mol)))[1]
    values = show("forces on benzene", partial(call, workers=1), "PySCF's grad.get_jk in cc-pVDZ", peer)
    if check:
        errors = np.abs(np.subtract(values, call(1e-7, workers=1, settings={"centers": "C1"}))).max(
            axis=(1, 2)
        )
        print(f"  largest error {errors[0]:.1e} in dJ, {errors[1]:.1e} in dK")


if __name__ == "__main__":
    cases = {case.__name__: case for case in (benzene_at_1e_6, benzene_at_1e_8, triple_zeta, slater, forces)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--check", action="store_true", help="also measure the errors")
    parser.add_argument(
        "cases", nargs="*", metavar="CASE", help=f"some of {', '.join(cases)}; by default all"
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(cases):
        parser.error(f"there is no case {', '.join(sorted(unknown))}: the cases are {', '.join(cases)}")
    with threadpool_limits(1), lib.with_omp_threads(1):
        for name in arguments.cases or cases:
            cases[name](arguments.check)
