"""The yardstick: every integral of benzene at 1e-6, all three stages, in CPU time, against libcint.

LIBERI_TEST_DATA=... python benchmarks/benzene.py
"""

import cProfile
import pstats
from functools import partial

import numpy as np
from common import benzene, libcint_seconds, peak_memory, timed
from threadpoolctl import threadpool_limits

import aiida_liberi as liberi
from aiida_liberi.engine.quartets.cutoffs import QUARTET
from aiida_liberi.engine.quartets.lists import Quartets
from aiida_liberi.engine.quartets.segment import segment_orders
from aiida_liberi.engine.settings import Settings
from aiida_liberi.engine.simd.lanes import LANES
from aiida_liberi.stages.integrate.workload import Job
from aiida_liberi.stages.overlaps import overlaps_of
from aiida_liberi.stages.parallel.resources import Resources

PARTS = {
    "transform-orbitals": "transform_orbitals",
    "build-overlaps": "build_overlaps",
    "block kernel": "fill_blocks",
    "tables on the k meshes": "prepare",
    "packing the array": "_scatter",
    "error estimate": "error_estimate",
}


def kernel_operations(system):
    """The floating-point operations of X = T P and of P X, on the cheaper side. Those of T itself are left out."""
    job = Job.of(overlaps_of(system, Settings(), Resources()), Settings(), Resources())
    placed, total = job.overlaps.placed, 0
    quartets = Quartets.joined([job.quartets(task) for task in range(len(job.tiling))])
    prepared = job.integrator.prepare(placed, quartets)
    for n, quartet in enumerate(prepared.segments.plan[:, QUARTET]):
        sides = []
        pairs = quartets.bra[quartet], quartets.ket[quartet]
        for pair, orders in zip(pairs, segment_orders(prepared.segments, n), strict=True):
            layout = placed.densities[pair].layout
            cells = np.maximum(orders[:, None] + 1 - np.abs(np.arange(-layout.mmax, layout.mmax + 1)), 0)
            counts = np.diff(layout.reduced_start)
            sides.append((cells.sum(axis=1), cells @ counts, counts.sum()))
        total += 2 * LANES * min(a[0] @ b[1] + a[1].sum() * b[2] for a, b in (sides, sides[::-1]))
    return total


def realistic_density(system):
    """A closed-shell density of 15 orbitals, from the Wolfsberg-Helmholz guess on the overlap matrix."""
    overlap = liberi.one_electron(system, 1e-4)[0]
    energies = {"C": [-0.7, 0.5, *[-0.4] * 3, *[0.6] * 3, *[1.0] * 5], "H": [-0.5, 0.6, *[1.0] * 3]}
    levels = np.concatenate([energies[symbol] for symbol in system.symbols])
    hamiltonian = overlap * np.add.outer(levels, levels) / 2 - 0.4 * (overlap - np.eye(system.size))
    values, vectors = np.linalg.eigh(overlap)
    kept = vectors[:, values > 0.05] / np.sqrt(values[values > 0.05])
    occupied = kept @ np.linalg.eigh(kept.T @ hamiltonian @ kept)[1][:, :15]
    return 2 * occupied @ occupied.T


def integrals(system):
    """Against libcint. Returns our time."""
    report = {}
    values, ours = timed(lambda: liberi.eri(system, packed=True, workers=1, report=report), 3)
    print(f"{values.size} integrals: {ours:.2f} s, error estimate {report['error_estimate']:.1e}")
    print(f"peak memory beyond the result: {(peak_memory() - values.nbytes) / 1e6:.0f} MB")
    error = np.abs(values - liberi.eri(system, 3e-8, packed=True, settings={"centers": "C1"})).max()
    print(f"largest difference from a run at 3e-8: {error:.1e}")
    for name, basis in {"6/5/4 contractions": None, "cc-pVDZ": "cc-pvdz"}.items():
        seconds = libcint_seconds(system, basis)[0]
        print(f"libcint, {name}: {seconds:.2f} s, {seconds / ours:.1f} times ours")
    return ours


def profile(system, ours):
    """Where the time goes, and the kernel against DGEMM."""
    with cProfile.Profile() as profiler:
        liberi.eri(system, packed=True, workers=1)
    rows = pstats.Stats(profiler).stats.items()
    # Sorted by time, so that of two functions with one name the dearer is kept.
    times = dict(sorted((key[2], row[3]) for key, row in rows if "aiida_liberi" in key[0]))
    print(*(f"  {name}: {times[function] / times['eri']:.0%}" for name, function in PARTS.items()), sep="\n")
    first, second = np.random.default_rng(0).random((2, 1500, 1500))
    peak = 2 * len(first) ** 3 / timed(lambda: first @ second, 3)[1] / 1e9
    operations = kernel_operations(system) / 1e9
    rate = operations / (ours * times["fill_blocks"] / times["eri"])
    print(f"kernel: {operations:.1f} GFlop at {rate:.1f} GFlop/s, {rate / peak:.0%} of DGEMM's {peak:.1f}")


def forces(system):
    """Against jk."""
    density, seconds = realistic_density(system), []
    for function in (liberi.jk, liberi.jk_gradient):
        result, least = timed(partial(function, system, density, workers=1), 2)
        errors = np.abs(np.subtract(result, function(system, density, 1e-7))).max(axis=(1, 2))
        print(
            f"{function.__name__}: {least:.2f} s; off a run at 1e-7 by {errors[0]:.1e} (J), {errors[1]:.1e} (K)"
        )
        seconds.append(least)
    print(f"forces cost {seconds[1] / seconds[0]:.1f} times jk")


if __name__ == "__main__":
    with threadpool_limits(1):
        molecule = benzene()
        liberi.eri(liberi.System(["H"], [[0, 0, 0]], molecule.bases))  # loads the compiled code
        profile(molecule, integrals(molecule))
        forces(molecule)
