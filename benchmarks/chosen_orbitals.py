"""(pq|rs) of 10 orbitals of a drop of water with 506 functions, against J and K of its density.

LIBERI_TEST_DATA=... python benchmarks/chosen_orbitals.py [MOLECULES] [--check]

With --check, the errors are measured against integrals that are a hundred times as accurate.
"""

import sys

import numpy as np
from common import openmx, peak_memory, timed
from scipy.linalg import eigh
from scipy.spatial.transform import Rotation

import aiida_liberi as liberi

WATER = np.array([[0, 0, 0], [1.81, 0, 0], [-0.45, 1.75, 0]])
# Rough energies in hartree of the first s and p shells. All other functions lie at 0.
LEVELS = {"O s1": -1.19, "O p1": -0.54, "H s1": -0.5}


def drop(count):
    """Molecules turned at random, on the innermost sites of a shaken lattice with the density of water."""
    random, sites = np.random.default_rng(0), 5.87 * (np.indices((7, 7, 7)).reshape(3, -1).T - 3.2)
    sites = sites[np.argsort(np.linalg.norm(sites, axis=1), kind="stable")[:count]]
    turned = np.array([turn.apply(WATER) for turn in Rotation.random(count, random)])
    positions = (sites[:, None] + turned).reshape(-1, 3) + random.normal(0, 0.03, (3 * count, 3))
    bases = {"O": openmx("O5.0", "s2p2d1"), "H": openmx("H5.0", "s2p1")}
    return liberi.System(["O", "H", "H"] * count, positions, bases)


def hueckel_orbitals(system):
    """The orbitals of the extended Hückel model, as columns. Each spreads over several molecules."""
    overlap = liberi.overlap(system, workers=1)
    own = np.array([LEVELS.get(" ".join(label.split()[1:3]), 0.0) for label in liberi.labels(system)])
    return eigh(0.875 * overlap * np.add.outer(own, own) - np.diag(0.75 * own), overlap)[1]


def main(count, check):
    small = drop(1)  # loads the compiled code
    liberi.eri(small, orbitals=np.eye(small.size, 2), workers=1)
    liberi.jk(small, np.eye(small.size), workers=1)
    system, filled = drop(count), 4 * count
    orbitals, seconds = hueckel_orbitals(system), {}
    choices = {
        "10 levels around the gap": orbitals[:, filled - 5 : filled + 5],
        "10 functions of one atom": np.eye(system.size, 10),
    }
    for name, columns in choices.items():
        report = {}
        values, seconds[name] = timed(lambda: liberi.eri(system, orbitals=columns, workers=1, report=report))  # noqa: B023
        print(f"{name}: {seconds[name]:.1f} CPU-seconds, error estimate {report['error_estimate']:.1e}")
        if check:
            print(
                f"  error {np.abs(values - liberi.eri(system, 1e-8, orbitals=columns, workers=1)).max():.1e}"
            )
    print(f"{system.size} functions, peak memory {peak_memory() / 1e9:.2f} GB")
    density = 2 * orbitals[:, :filled] @ orbitals[:, :filled].T
    peer = timed(lambda: liberi.jk(system, density, workers=1))[1]
    print(f"jk: {peer:.1f} CPU-seconds")
    for name, own in seconds.items():
        print(f"{name}: {own / peer:.2f} times jk")


if __name__ == "__main__":
    main(int(next((word for word in sys.argv[1:] if word.isdigit()), 22)), "--check" in sys.argv)
