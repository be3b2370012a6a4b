"""What the benchmarks share: real orbitals, benzene, the libcint yardstick, and a CPU clock."""

import os
import resource
import sys
import time
from pathlib import Path

import numpy as np
from pyscf import gto, lib

import aiida_liberi as liberi
from aiida_liberi.engine.system import BOHR_IN_ANGSTROM


def data_folder():
    """The folder of third-party orbital files."""
    if "LIBERI_TEST_DATA" not in os.environ:
        sys.exit("set LIBERI_TEST_DATA to the folder that holds basis/openmx/")
    return Path(os.environ["LIBERI_TEST_DATA"])


def openmx(name, select):
    """The shells `select` of an OpenMX orbital file."""
    return liberi.load_basis(data_folder() / f"basis/openmx/{name}.pao", select=select)


def timed(function, repeats=1):
    """The result of a call, and its least CPU time."""
    times = []
    for _ in range(repeats):
        result = None  # so that two results are never held at once
        start = time.process_time()
        result = function()
        times.append(time.process_time() - start)
    return result, min(times)


def peak_memory():
    """The most bytes that this process has held."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024


def benzene():
    """C5.0-s2p2d1 and H5.0-s2p1, with the atoms displaced at random so that no two distances are equal."""
    angles = np.arange(6) * np.pi / 3
    ring = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles]) / BOHR_IN_ANGSTROM
    positions = np.vstack([1.39 * ring, 2.48 * ring]) + np.random.default_rng(0).normal(0, 0.03, (12, 3))
    bases = {"C": openmx("C5.0", "s2p2d1"), "H": openmx("H5.0", "s2p1")}
    return liberi.System(["C"] * 6 + ["H"] * 6, positions, bases)


def ethene(carbon, hydrogen):
    """Ethene in these bases, with its atoms displaced at random."""
    positions = [[0, 0, z] for z in (0.667, -0.667)] + [
        [0, y, z] for z in (1.238, -1.238) for y in (0.923, -0.923)
    ]
    shaken = np.divide(positions, BOHR_IN_ANGSTROM) + np.random.default_rng(0).normal(0, 0.03, (6, 3))
    return liberi.System(list("CCHHHH"), shaken, {"C": carbon, "H": hydrogen})


def pyscf_molecule(system, basis):
    """The same atoms in a Gaussian basis."""
    return gto.M(atom=list(zip(system.symbols, system.positions, strict=True)), basis=basis, unit="bohr")


def fitted_shells(basis):
    """A basis as general contractions of 6 (s), 5 (p) and 4 (d) even-tempered Gaussians, by least squares."""
    r, shells = np.linspace(0.01, 6, 600), []
    for l in sorted({shell.l for shell in basis}):
        exponents = np.geomspace(6.0 - l, 0.15 + 0.05 * l, 6 - l)
        primitives = r[:, None] ** (l + 1) * np.exp(-np.outer(r**2, exponents)) * gto.gto_norm(l, exponents)
        targets = np.column_stack([r * shell(r) for shell in basis if shell.l == l])
        shells.append([l, *np.column_stack([exponents, np.linalg.lstsq(primitives, targets)[0]]).tolist()])
    return shells


def libcint_seconds(system, basis=None, repeats=1):
    """libcint's CPU time for all unique integrals, and their number. The default basis is the 6/5/4 fit."""
    basis = basis or {label: fitted_shells(own) for label, own in system.bases.items()}
    mol = pyscf_molecule(system, basis)
    with lib.with_omp_threads(1):
        values, seconds = timed(lambda: mol.intor("int2e", aosym="s8"), repeats)
    return seconds, values.size
