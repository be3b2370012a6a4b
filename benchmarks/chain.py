"""How screened J and K scale with the length of a chain of water molecules, and with the workers.

LIBERI_TEST_DATA=... python benchmarks/chain.py
"""

import multiprocessing
import time

import numpy as np
from common import openmx, peak_memory, timed

import aiida_liberi as liberi

WATER = np.array([[0, 0, 0], [1.81, 0, 0], [-0.45, 1.75, 0]])


def chain(count):
    """Hydrogen-bonded molecules 5.5 bohr apart, displaced at random, and a density that dies out over 4 bohr."""
    random = np.random.default_rng(0)
    positions = np.vstack([WATER * [1, (-1) ** n, 1] + [5.5 * n, 0, 0] for n in range(count)])
    bases = {"O": openmx("O5.0", "s2p2d1"), "H": openmx("H5.0", "s2p1")}
    system = liberi.System(
        ["O", "H", "H"] * count, positions + random.normal(0, 0.03, positions.shape), bases
    )
    x = system.positions[:, 0].repeat(np.diff(system.offsets))
    density = random.normal(0, 0.1, (system.size,) * 2) * np.exp(-np.abs(x[:, None] - x) / 4)
    return system, density + density.T


def run(count, workers):
    """Wall seconds, CPU seconds and peak bytes, in a process of its own."""
    liberi.jk(*chain(1), omega=0.15)  # loads the compiled code
    idle, (system, density), start = peak_memory(), chain(count), time.perf_counter()
    seconds = timed(lambda: liberi.jk(system, density, omega=0.15, workers=workers))[1]
    return time.perf_counter() - start, seconds, peak_memory() - idle


def main():
    results = {}
    for case in (10, 1), (100, 1), (100, 2):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            results[case] = wall, cpu, memory = pool.apply(run, case)
        print(
            f"{case[0]} molecules, {case[1]} workers: {wall:.1f} s, {cpu:.1f} CPU-seconds, {memory / 1e6:.0f} MB"
        )
    _, cpu, memory = np.divide(results[100, 1], results[10, 1]) / 10
    print(f"for each molecule, time grows by {cpu:.2f} and memory by {memory:.2f}")
    print(f"two workers are {results[100, 1][0] / results[100, 2][0]:.2f} times as fast as one")


if __name__ == "__main__":
    main()
