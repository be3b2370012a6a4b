"""The job that the 2010 paper estimates at 12.2 days: screened exchange in bulk GaAs, with no density screening.

LIBERI_TEST_DATA=... python benchmarks/gaas.py [--check]
"""

import sys
import time

import numpy as np
from common import benzene, libcint_seconds, openmx, peak_memory, timed

import aiida_liberi as liberi
from aiida_liberi.engine.lattice import images_within
from aiida_liberi.engine.system import BOHR_IN_ANGSTROM

KMESH, OMEGA, TOLERANCE = (4, 4, 4), 0.15, 1e-5


def gallium_arsenide(repeat=1):
    """The primitive cell, repeated so many times in each direction."""
    cell = 5.65 / 2 * (1 - np.eye(3))
    places = np.indices((repeat,) * 3).reshape(3, -1, 1).transpose(1, 2, 0) + np.array([[0], [0.25]])
    bases = {element: openmx(f"{element}7.0", "s2p2d1") for element in ("Ga", "As")}
    return liberi.System(
        ["Ga", "As"] * repeat**3, places.reshape(-1, 3) @ cell, bases, "angstrom", repeat * cell
    )


def papers_counts(system, cutoff):
    """Ordered pairs of functions whose spheres meet, and quartets whose two midpoints are within 8 Å."""
    first, second = system.positions.repeat(2, axis=0), np.tile(system.positions, (2, 1))
    index, cells = images_within(second - first, np.full(4, 2 * cutoff), system.cell)
    middles = (first[index] + second[index] + cells @ system.cell) / 2
    offsets = (middles[:, None] - middles).reshape(-1, 3)
    quartets = len(images_within(offsets, np.full(len(offsets), 8 / BOHR_IN_ANGSTROM), system.cell)[0])
    return 13**2 * len(middles), 13**4 * quartets


def exchange(system, kmesh=KMESH, workers=None, tolerance=TOLERANCE):
    """The report on K of a random Hermitian density, which has no symmetry, with K itself as `matrix`."""
    real, report = np.random.default_rng(0).normal(0, 0.1, (*kmesh, system.size, system.size)), {}
    density = np.fft.fftn(real, axes=(0, 1, 2), norm="ortho").reshape(-1, system.size, system.size)
    density += density.conj().swapaxes(1, 2)
    settings = {"density_screening": False}
    options = {"workers": workers, "settings": settings, "report": report}
    return {"matrix": liberi.exchange(system, density, tolerance, OMEGA, kmesh, **options), **report}


def main():
    system, start = gallium_arsenide(), time.perf_counter()
    report, ours = timed(lambda: exchange(system))
    print(f"{time.perf_counter() - start:.0f} s, {ours:.0f} CPU-seconds, {peak_memory() / 1e9:.2f} GB")
    print(f"{report['blocks']} blocks, {report['integrals']:.3g} unique integrals")
    print(f"error estimate {report['error_estimate']:.1e}")
    seconds, count = libcint_seconds(benzene())
    print(f"libcint on benzene: {seconds / count * 1e9:.0f} ns an integral")
    for cutoff in (6.5, 7.0):
        pairs, quartets = papers_counts(system, cutoff)
        each = ours / (quartets / 8)
        print(
            f"counted as the paper does, with a cut-off of {cutoff}: {pairs} pairs, {quartets:.3g} quartets, "
            f"{each * 1e9:.0f} ns for each unique one, {each * count / seconds:.3f} of libcint's"
        )
    if "--check" in sys.argv:
        exact = exchange(system, tolerance=TOLERANCE / 10)["matrix"]
        change, largest = np.abs(report["matrix"] - exact).max(), np.abs(exact).max()
        print(f"K, of up to {largest:.2g}, is off a run at a tenth of the tolerance by {change:.1e}")


if __name__ == "__main__":
    main()
