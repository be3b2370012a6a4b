"""The default HSE06 gap of every real run, against a much tighter calculation.

    python benchmarks/campaign_hybrid.py [RUN ...]        such as openmx/si; by default all that can be read

The reference has a finer k mesh and grid, a third of the tolerance, and a loop that goes on until nothing moves. Its K
is the exact engine's, but in a large cell, where that would take days. The script fails if a gap is lost, or is off by
5 meV or by twice its estimate.
"""

import math
import sys
import warnings
from unittest.mock import patch

from common import data_folder, timed

import aiida_liberi as liberi
from aiida_liberi.stages.hybrid import loop, options

MEV = 1e-3 / 27.211386
LARGE = 32  # atoms
FINER_MESH, FINER_GRID = 4 / 3, 0.7
TIGHT = 3e-5
# Its partly filled degenerate level can split in many ways of nearly one energy, so it has no one gap.
UNSETTLED = ["siesta/o2_h2_one_spin"]


def reference(run, chosen):
    is_large = len(run.system.symbols) > LARGE
    counts = zip(chosen["kmesh"], run.system.pbc, strict=True)
    given = {
        "kmesh": [math.ceil(FINER_MESH * count) if periodic else 1 for count, periodic in counts],
        "grid_step": FINER_GRID * chosen["grid_step"],
        "tolerance": min(TIGHT, chosen["tolerance"]),
    }
    with (
        patch.multiple(loop, CONVERGED=0.25 * loop.CONVERGED, _SETTLED=0.25 * loop._SETTLED),
        patch.object(options, "TIGHTEST_FIT", options.TIGHTEST_FIT if is_large else 2 * TIGHT),
    ):
        return liberi.hybrid(run, workers=1, **given)


def verdict(name):
    """Whether a run's gap is as good as it claims, or None if it has none to check."""
    folder = data_folder() / "runs"

    def read():
        return liberi.read_run(folder / name, folder / "openmx/DFT_DATA19")

    try:
        run = read()
    except liberi.InputError as error:
        print(f"{name}: not read: {str(error).rpartition(': ')[2][:70]}", flush=True)
        return None
    ours, seconds = timed(lambda: liberi.hybrid(run, workers=1))
    if not ours.gap_before and not ours.gap:
        print(f"{name}: no gap", flush=True)
        return None
    if name in UNSETTLED:
        print(
            f"{name}: {ours.gap / MEV / 1e3:.4f} eV in {len(ours.findings.steps)} steps, not judged",
            flush=True,
        )
        return None
    if not ours.gap or not ours.findings.converged:
        print(f"{name}: {'the loop did not converge' if ours.gap else 'the gap is lost'}", flush=True)
        return False
    tight, tight_seconds = timed(lambda: reference(read(), ours.findings.options))
    error, estimate = abs(ours.gap - tight.gap) / MEV, ours.findings.gap_error / MEV
    holds = error < min(5, 2 * estimate)
    print(
        f"{name}: {ours.gap / MEV / 1e3:.4f} eV on {ours.findings.options['kmesh']} in {seconds:.0f} s,",
        f"off by {error:.2f} meV, estimated {estimate:.2f}; the reference's own estimate is",
        f"{tight.findings.gap_error / MEV:.2f}, and it took {tight_seconds:.0f} s{'' if holds else '   MISS'}",
        flush=True,
    )
    return holds


def main(names):
    warnings.simplefilter("ignore")
    folder = data_folder() / "runs"
    names = names or sorted(str(path.relative_to(folder)) for path in folder.glob("*/*") if path.is_dir())
    verdicts = [each for each in map(verdict, names) if each is not None]
    print(f"{sum(verdicts)} of {len(verdicts)} gaps hold")
    return 0 if verdicts and all(verdicts) else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
