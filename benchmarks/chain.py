"""How screened J and K scale with the length of a chain of water molecules, and with the workers.

LIBERI_TEST_DATA=... python benchmarks/chain.py [ROUNDS]
"""

import multiprocessing
import sys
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
    """Wall seconds, CPU seconds and peak bytes."""
    liberi.jk(*chain(1), omega=0.15)  # loads the compiled code
    idle, (system, density), start = peak_memory(), chain(count), time.perf_counter()
    seconds = timed(lambda: liberi.jk(system, density, omega=0.15, workers=workers))[1]
    return time.perf_counter() - start, seconds, peak_memory() - idle


def in_new_processes(count, workers, copies):
    """The mean of `run` over some copies of it that run at once."""
    with multiprocessing.get_context("spawn").Pool(copies) as pool:
        return np.mean(pool.starmap(run, [(count, workers)] * copies), axis=0)


def main(rounds=3):
    """The cases take turns, and the median counts: the speed of a shared machine drifts."""
    cases = {
        "10 molecules": (10, 1, 1),
        "100 molecules": (100, 1, 1),
        "100 molecules on two workers": (100, 2, 1),
        "100 molecules, twice at once": (100, 1, 2),
    }
    runs = np.array([[in_new_processes(*case) for case in cases.values()] for _ in range(rounds)])
    short, long, two, twice = medians = np.median(runs, axis=0)
    for name, (wall, cpu, memory), walls in zip(cases, medians, runs[:, :, 0].T, strict=True):
        spread = f"{walls.min():.1f} to {walls.max():.1f}"
        print(f"{name}: {wall:.1f} s ({spread}), {cpu:.1f} CPU-seconds, {memory / 1e6:.0f} MB")
    _, cpu, memory = long / short / 10
    print(f"for each molecule, time grows by {cpu:.2f} and memory by {memory:.2f}")
    print(f"two workers are {long[0] / two[0]:.2f} times as fast as one")
    print(f"two processes that share nothing reach {2 * long[0] / twice[0]:.2f} on this machine")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
