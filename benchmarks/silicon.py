"""Screened exchange in silicon: the time of one K with and without symmetry, and how it grows with the cell.

    LIBERI_TEST_DATA=... python benchmarks/silicon.py [--only primitive cells] [--reference FILE.npy]

Times are CPU time on one core, for all three stages and the error estimate. Y is libcint's time for all integrals of
benzene in cc-pVDZ, in the same run. `--reference` names a file that keeps the tight result for the next time.
"""

import argparse
import multiprocessing
from functools import partial
from pathlib import Path

import numpy as np
from common import benzene, data_folder, libcint_seconds, peak_memory, timed
from threadpoolctl import threadpool_limits

import aiida_liberi as liberi

KMESH, OMEGA, TOLERANCE = (8, 8, 8), 0.11, 1e-4
SHAKE = 0.05  # bohr, in each coordinate
CELLS_TOLERANCE = 1e-3
CUBE = np.array([[-1, 1, 1], [1, -1, 1], [1, 1, -1]])  # the cube of 8 atoms, in the primitive cell's vectors


def silicon():
    """OpenMX's PBE run in Si7.0-s2p2d1, and its density on the mesh."""
    run = liberi.read_run(data_folder() / "runs/openmx/si")
    return run, run.density(KMESH)[0]


def exchange(system, density, tolerance, kmesh, convention, **settings):
    """K, and the report."""
    report = {}
    return liberi.exchange(
        system, density, tolerance, OMEGA, kmesh, convention, 1, settings=settings, report=report
    ), report


def primitive(unit, reference):
    """K of the run's own density, against that at a hundredth of the tolerance on other centres."""
    run, density = silicon()
    build = partial(exchange, run.system, density, kmesh=KMESH, convention=run.convention)
    build(1e-2)  # compiles or loads the kernels
    exact = (
        np.load(reference) if reference and reference.exists() else build(TOLERANCE / 100, centers="C1")[0]
    )
    if reference:
        np.save(reference, exact)
    for symmetry in (True, False):
        (matrix, report), seconds = timed(partial(build, TOLERANCE, symmetry=symmetry), 1 + 2 * symmetry)
        print(
            f"symmetry {'on' if symmetry else 'off'}: {seconds:.2f} s = {seconds / unit:.2f} Y, "
            f"{report['blocks']} blocks, largest error {np.abs(matrix - exact).max():.1e}, "
            f"estimate {report['error_estimate']:.1e}",
            flush=True,
        )


def shaken_cell(repeat):
    """The cube, repeated so many times each way and shaken; the perfect crystal's density for it; and its k mesh.

    The meshes of all cells have the same supercell of 512 atoms, so the density reaches equally far.
    """
    run, vectors, kmesh = silicon()[0], repeat * CUBE, (4 // repeat,) * 3
    nearby = np.indices((8 * repeat + 1,) * 3).reshape(3, -1).T - 4 * repeat
    fractions = (nearby @ np.linalg.inv(vectors)).round(9)
    cells, count = nearby[((fractions >= 0) & (fractions < 1)).all(axis=1)], run.system.size
    positions = ((cells @ run.system.cell)[:, None] + run.system.positions).reshape(-1, 3)
    positions += np.random.default_rng(0).normal(0, SHAKE, positions.shape)
    system = liberi.System(
        run.system.symbols * len(cells), positions, run.system.bases, cell=vectors @ run.system.cell
    )
    # Of the points of the run's mesh, the supercell keeps those whose waves repeat with it.
    points = np.indices(KMESH).reshape(3, -1).T / KMESH
    kept = ~(points @ (4 * CUBE).T % 1).any(axis=1)
    real = np.fft.fftn(
        (run.density(KMESH)[0] * kept[:, None, None]).reshape(*KMESH, count, count), axes=(0, 1, 2)
    )
    between = (np.indices(kmesh).reshape(3, -1).T @ vectors)[:, None, None] + cells - cells[:, None]
    blocks = real.real[tuple(np.moveaxis(between % KMESH, -1, 0))] / kept.sum()
    blocks = blocks.swapaxes(2, 3).reshape(*kmesh, system.size, system.size)
    density = np.fft.ifftn(blocks, axes=(0, 1, 2), norm="forward").reshape(-1, system.size, system.size)
    return system, density, kmesh, run.convention


def cell_cost(repeat):
    """The atoms, the CPU seconds, the bytes beyond those of the idle program, and the report."""
    with threadpool_limits(1):
        run = silicon()[0]
        exchange(run.system, run.density()[0, 0], 1e-1, None, run.convention)  # loads the kernels
        idle, (system, density, kmesh, convention) = peak_memory(), shaken_cell(repeat)
        (_, report), seconds = timed(partial(exchange, system, density, CELLS_TOLERANCE, kmesh, convention))
    return len(system.symbols), seconds, peak_memory() - idle, report


def cells(unit):
    """K of shaken cells of 8 and of 64 atoms, each in a process of its own."""
    costs = []
    for repeat in (1, 2):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            atoms, seconds, memory, report = pool.apply(cell_cost, (repeat,))
        costs.append(np.array([seconds, memory]) / atoms)
        print(
            f"{atoms} shaken atoms: {seconds:.1f} s = {seconds / unit:.1f} Y, {memory / 1e6:.0f} MB, "
            f"{report['blocks']} blocks, estimate {report['error_estimate']:.1e}",
            flush=True,
        )
    print("for each atom, time grows by {:.2f} and memory by {:.2f}".format(*costs[1] / costs[0]))


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--only", nargs="+", choices=["primitive", "cells"], default=["primitive", "cells"])
    parser.add_argument("--reference", type=Path)
    options = parser.parse_args()
    with threadpool_limits(1):
        unit = libcint_seconds(benzene(), "cc-pvdz")[0]
        print(f"Y = {unit:.2f} s")
        if "primitive" in options.only:
            primitive(unit, options.reference)
    if "cells" in options.only:
        cells(unit)


if __name__ == "__main__":
    main()
