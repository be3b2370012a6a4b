"""The one-electron matrices of benzene against libcint's two-electron integrals, and the overlap of a crystal.

    LIBERI_TEST_DATA=... python benchmarks/one_electron.py

Errors are the largest differences from a tolerance of 1e-8.
"""

import warnings

import numpy as np
from ase.build import bulk
from common import benzene, libcint_seconds, openmx, timed
from threadpoolctl import threadpool_limits

import aiida_liberi as liberi


def shaken_gallium_arsenide():
    """64 atoms, no two of whose distances are equal."""
    atoms = bulk("GaAs", "zincblende", 5.65, cubic=True).repeat(2)
    atoms.rattle(0.05)
    bases = {"Ga": openmx("Ga7.0", "s2p2d1"), "As": openmx("As7.0", "s2p2d1")}
    return liberi.System(atoms.get_chemical_symbols(), atoms.positions, bases, "angstrom", atoms.cell[:])


def main():
    molecule, crystal = benzene(), shaken_gallium_arsenide()
    yardstick = libcint_seconds(molecule, "cc-pvdz")[0]
    print(f"Y, libcint's time for benzene in cc-pVDZ: {yardstick:.2f} s")
    for name, call in {
        "one_electron, benzene": lambda tolerance: liberi.one_electron(molecule, tolerance, workers=1),
        "overlap, 64 atoms of GaAs": lambda tolerance: liberi.overlap(crystal, None, tolerance, workers=1),
    }.items():
        values, seconds = timed(lambda call=call: call(1e-6), 3)
        error = np.abs(np.subtract(values, call(1e-8))).max()
        print(f"{name}: {seconds:.2f} s, {seconds / yardstick:.2f} Y; largest error {error:.1e}")


if __name__ == "__main__":
    with threadpool_limits(1), warnings.catch_warnings(action="error", category=liberi.AccuracyWarning):
        main()
