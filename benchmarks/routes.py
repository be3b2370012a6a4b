"""The two routes of build-overlaps at equal accuracy, on water in O5.0-s2p2d1 and H5.0-s2p1.

    python benchmarks/routes.py

Errors are the largest over all integrals, against the direct route at a tolerance of 1e-9.
"""

import warnings

import numpy as np
from common import openmx, timed

import aiida_liberi as liberi
from aiida_liberi.engine.settings import Settings
from aiida_liberi.stages.overlaps import overlaps_of
from aiida_liberi.stages.parallel.resources import Resources

ROUTES = [{"route": "direct"}, {"route": "alpha", "sbt": "linear"}, {"route": "alpha", "sbt": "log"}]


def measure(system, exact, tolerance, route):
    """The CPU time of the first two stages, and the largest error."""
    settings = Settings(tolerance=tolerance, **route)
    seconds = timed(lambda: overlaps_of(system, settings, Resources(workers=1)), repeats=2)[1]
    return seconds, np.abs(liberi.eri(system, tolerance, workers=1, settings=route) - exact).max()


def main():
    bases = {"O": openmx("O5.0", "s2p2d1"), "H": openmx("H5.0", "s2p1")}
    water = liberi.System(["O", "H", "H"], [[0, 0, 0.22], [0, 1.43, -0.89], [0, -1.45, -0.89]], bases)
    with warnings.catch_warnings(action="ignore", category=liberi.AccuracyWarning):
        exact = liberi.eri(water, 1e-9, workers=1)
    print(f"{'tolerance':>9}  {'route':14}{'CPU s':>8}{'/ direct':>10}{'error':>9}")
    for tolerance in (1e-4, 1e-6):
        results = [measure(water, exact, tolerance, route) for route in ROUTES]
        for route, (seconds, error) in zip(ROUTES, results, strict=True):
            name = " ".join(route.values())
            print(f"{tolerance:9.0e}  {name:14}{seconds:8.3f}{seconds / results[0][0]:10.1f}{error:9.1e}")


if __name__ == "__main__":
    main()
