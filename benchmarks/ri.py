"""RI-J against the exact J, on an alkane in C5.0-s2p2d1 and H5.0-s2p1 at a tolerance of 1e-6.

    python benchmarks/ri.py [carbon atoms, by default 10]

As in Ahlrichs' paper, the times are those of one iteration: a new density, with the overlaps and the metric
at hand. The exact contraction gives K as well, from the same blocks. It fails if direct RI-J is not five
times as fast as that. From scratch, both sides also pay for the overlaps, and RI-J for its set-up.
"""

import sys

import numpy as np
import scipy.linalg
from common import openmx, timed

import aiida_liberi as liberi
from aiida_liberi.engine.settings import Settings
from aiida_liberi.stages.integrate.jk import contract
from aiida_liberi.stages.integrate.ri.fitting import Fitting
from aiida_liberi.stages.overlaps import overlaps_of
from aiida_liberi.stages.parallel.resources import Resources

TARGET = 5
SETTINGS, RESOURCES = Settings(), Resources(workers=1)


def alkane(carbons):
    """A straight chain, with the atoms displaced at random so that no two distances are equal."""
    positions = []
    for n in range(carbons):
        side = (-1) ** n
        positions += [(1.26 * n, 0.44 * side, 0), *((1.26 * n, 1.07 * side, z) for z in (0.89, -0.89))]
    positions += [(-0.89, -0.19, 0), (1.26 * (carbons - 1) + 0.89, 0.19 * (-1) ** carbons, 0)]
    shaken = positions + np.random.default_rng(0).normal(0, 0.02, (len(positions), 3))
    bases = {"C": openmx("C5.0", "s2p2d1"), "H": openmx("H5.0", "s2p1")}
    return liberi.System(["C", "H", "H"] * carbons + ["H", "H"], shaken, bases, unit="angstrom")


def valence_density(system):
    """The valence electrons in the orbitals of the lowest kinetic energy."""
    overlap, kinetic, _ = liberi.one_electron(system, 1e-3, workers=1)
    occupied = scipy.linalg.eigh(kinetic, overlap)[1][:, : 3 * system.symbols.count("C") + 1]
    return 2 * occupied @ occupied.T


def measure(overlaps, density, direct=True, far_field=True, threshold=SETTINGS.ri_threshold):
    """J, and the CPU times of the set-up, of the first iteration and of a later one."""
    settings = Settings(ri_threshold=threshold)
    fitting, setup = timed(lambda: Fitting(overlaps, "auto", settings, RESOURCES, direct, far_field))
    first = timed(lambda: fitting.coulomb(density[None]))[1]
    coulomb, later = timed(lambda: fitting.coulomb(density[None])[0])
    return coulomb, setup, first, later


def main(carbons):
    small = overlaps_of(alkane(1), SETTINGS, RESOURCES)  # loads the compiled code
    measure(small, np.eye(small.system.size))
    contract(small, np.eye(small.system.size), SETTINGS, RESOURCES)

    system = alkane(carbons)
    density, atoms = valence_density(system), len(system.symbols)
    overlaps, building = timed(lambda: overlaps_of(system, SETTINGS, RESOURCES))
    building += timed(lambda: overlaps.placed)[1]
    result, exact = timed(lambda: contract(overlaps, density, SETTINGS, RESOURCES))
    print(f"{atoms} atoms, {system.size} functions; CPU s. Overlaps {building:.2f}, exact J {exact:.2f}\n")
    print("RI-J                   iteration  faster  set-up  first  faster from scratch  ΔE / atom")
    modes = {
        "direct, no far field": {"far_field": False},
        "direct": {},
        "direct, threshold 1e-3": {"threshold": 1e-3},
    }
    seconds = {}
    for name, options in (modes | ({"stored": {"direct": False}} if carbons <= 12 else {})).items():
        coulomb, setup, first, seconds[name] = measure(overlaps, density, **options)
        error = (np.vdot(density, coulomb) / 2 - result.arrays["coulomb_energy"]) / atoms
        scratch = (building + exact) / (building + setup + first)
        times = f"{seconds[name]:10.2f}{exact / seconds[name]:8.1f}{setup:8.2f}{first:7.2f}"
        print(f"{name:22}{times}{scratch:21.1f}{error:11.1e}")
    gain = seconds["direct, no far field"] / seconds["direct"]
    print(f"\nThe far field makes direct RI-J {gain:.2f} times as fast")
    sys.exit(int(exact < TARGET * seconds["direct"]))


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 10)
