"""One hybrid from the file to the bands, in a process of its own, so that its peak memory is its own.

    python benchmarks/hybrid_case.py RUN BASIS_DIR 'OPTIONS AS JSON'

It prints its figures as JSON. `real_cells.py` calls it, also with an earlier release on the path.
"""

import json
import resource
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import aiida_liberi as liberi

EV = 27.211386


def bands_of(result, workers):
    """The bands before and after the hybrid, as a job stores them."""
    try:
        from aiida_liberi.dft.spectra import Bands
        from aiida_liberi.stages.hybrid.states import results_of
        from aiida_liberi.stages.parallel.resources import Resources
    except ImportError:
        from aiida_liberi.formats.runs.spectra import Bands as ReleasedBands

        return ReleasedBands.of(result)
    return Bands.of(result, spread=partial(results_of, resources=Resources(workers=workers)))


def expected_bytes(result, workers):
    """What `hybrid --dry-run` says, or None in a release that has none."""
    try:
        from aiida_liberi.stages.hybrid.memory import needs
    except ImportError:
        return None
    from aiida_liberi.stages.hybrid.options import HybridPlan

    return needs(result.run, HybridPlan(**result.findings.options), workers).peak


def main(path, basis_dir, options):
    warnings.simplefilter("ignore")
    options = {"workers": 1} | options
    # This loads or compiles the kernels.
    small = liberi.read_run(Path(basis_dir).parent / "si")
    bands_of(liberi.hybrid(small, kmesh=(7, 7, 7), tolerance=1e-3, max_steps=2, workers=1), 1)
    cpu, wall = time.process_time(), time.monotonic()
    run = liberi.read_run(path, basis_dir)
    reading = time.process_time() - cpu
    if not options.pop(
        "own_density", True
    ):  # as in the release, which took the density from the hybrid's mesh
        run = run.with_ingredients(density=None, entropy_term=None, sampling=None)
    result = liberi.hybrid(run, **options)
    before_bands = time.process_time() - cpu
    bands_of(result, options["workers"])
    figures = {
        "cpu": time.process_time() - cpu,
        "reading": reading,
        "before_bands": before_bands,
        "wall": time.monotonic() - wall,
        "bytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024,
        "expected_bytes": expected_bytes(result, options["workers"]),
        "gap": result.gap * EV,
        "gap_error": result.findings.gap_error * EV,
        "kmesh": result.findings.options["kmesh"],
        "converged": result.findings.converged,
        "steps": len(result.findings.steps),
        "atoms": len(result.run.system.symbols),
    }
    print(json.dumps(figures))


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2], json.loads(sys.argv[3]))
