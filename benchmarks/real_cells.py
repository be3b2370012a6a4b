"""HSE06 of small and large cells, from the file to the bands, each against its limit. It fails if one is missed.

    python benchmarks/real_cells.py [small al_rich perfect nv espresso cores huge]

| Row | Is held against |
| --- | --- |
| `small` | a third of the time of the release 31aa907, which is taken from git history |
| `al_rich`, `perfect` (silicon as 64 atoms), `nv` | limits in Y, libcint's time for benzene in cc-pVDZ, and in GB |
| `espresso` | Quantum ESPRESSO on the 64 displaced atoms. It needs Debian's quantum-espresso, its -data, and OpenBLAS |
| `cores` | the same cell on one core, by the wall clock. Nothing else may run beside it |
| `huge` | that cell's time for each atom, when it is repeated to 512 atoms |
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
from common import benzene, data_folder, libcint_seconds

import aiida_liberi as liberi

ROOT = Path(__file__).resolve().parents[1]
RELEASE = "31aa907"
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
AT_GAMMA = {"kmesh": (1, 1, 1)}
ONE_SHOT = {"self_consistent": False}
FAULTS = []


def runs():
    return data_folder().resolve() / "runs/openmx"


@cache
def unit():
    seconds = libcint_seconds(benzene(), "cc-pvdz", repeats=3)[0]
    print(f"Y = {seconds:.2f} s")
    return seconds


@cache
def measured(path, package=ROOT, **options):
    """The figures of `hybrid_case.py`, which are also printed."""
    words = [
        sys.executable,
        ROOT / "benchmarks/hybrid_case.py",
        path,
        runs() / "DFT_DATA19",
        json.dumps(options),
    ]
    environment = os.environ | ONE_THREAD | {"PYTHONPATH": str(package)}
    found = json.loads(subprocess.run(words, env=environment, check=True, stdout=subprocess.PIPE).stdout)
    expected = f" of {found['expected_bytes'] / 1e9:.2f} expected" if found["expected_bytes"] else ""
    print(
        f"{path.name}{'' if package == ROOT else ' in the release'} {options or ''}:",
        f"gap {found['gap']:.4f} ± {found['gap_error']:.4f} eV on {found['kmesh']}, {found['steps']} steps,",
        f"{found['cpu']:.1f} s ({found['reading']:.1f} to read and check, {found['before_bands']:.1f} before the",
        f"bands), {found['bytes'] / 1e9:.2f} GB{expected}",
        flush=True,
    )
    if not found["converged"] or found["bytes"] > (found["expected_bytes"] or np.inf):
        FAULTS.append(f"{path.name} did not converge, or took more memory than was expected")
    return found


def repeated(name, matrix, folder):
    """The file of a run in a larger cell."""
    sys.path.insert(0, str(ROOT))
    from tests.supercells import transformed, write_scfout

    run = transformed(liberi.read_run(runs() / name, runs() / "DFT_DATA19"), matrix)
    path = folder / f"{name}_as_{len(run.system.symbols)}_atoms.scfout"
    write_scfout(path, run, next((runs() / name).glob("*.scfout*")))
    return path


def within(name, found, units, gigabytes):
    yield f"{name}, in Y", found["cpu"] / unit(), units
    yield f"{name}, in GB", found["bytes"] / 1e9, gigabytes


def small(folder):
    archive = subprocess.run(
        ["git", "archive", RELEASE, "aiida_liberi"], cwd=ROOT, check=True, capture_output=True
    )
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    for name in ("si", "gaas", "cbn", "zno_soft", "srtio3"):
        ours, theirs = measured(runs() / name), measured(runs() / name, folder)
        yield f"{name}, over the release's time", ours["cpu"] / theirs["cpu"], 1 / 3
        alike = measured(runs() / name, own_density=False)
        yield (
            "its gap with the release's density, less the release's, in meV",
            1e3 * abs(alike["gap"] - theirs["gap"]),
            5,
        )


def al_rich(_):
    yield from within("al_rich", measured(runs() / "al_rich"), 60, 2)


def perfect(folder):
    found = measured(repeated("si", [[-2, 2, 2], [2, -2, 2], [2, 2, -2]], folder), **ONE_SHOT)
    yield from within("silicon as 64 atoms", found, 60, 3)
    yield (
        "its gap less the primitive cell's, in meV",
        1e3 * abs(found["gap"] - measured(runs() / "si", **ONE_SHOT)["gap"]),
        5,
    )


def nv(_):
    yield from within("nv", measured(runs() / "nv"), 300, 3)


def espresso(folder):
    environment = {"ESPRESSO_PSEUDO": "/usr/share/espresso/pseudo"} | os.environ | ONE_THREAD
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    words = ["pw.x", "-in", data_folder().resolve() / "peers/si64_hse.in"]
    output = subprocess.run(
        words, cwd=folder, env=environment, check=True, capture_output=True, text=True
    ).stdout
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    if "JOB DONE" not in output:
        sys.exit(output)
    seconds = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    print(f"Quantum ESPRESSO: {seconds:.1f} s")
    yield (
        "si64 at Γ, over Quantum ESPRESSO's time",
        measured(runs() / "si64", **AT_GAMMA)["cpu"] / seconds,
        1.5,
    )


def cores(_):
    one, two = measured(runs() / "si64", **AT_GAMMA), measured(runs() / "si64", **AT_GAMMA, workers=2)
    print(f"two cores are {one['wall'] / two['wall']:.2f} times as fast as one")
    yield "si64 at Γ, two cores' time over one's", two["wall"] / one["wall"], 1 / 1.7


def huge(folder):
    options = ONE_SHOT | {"symmetry": False}
    large = measured(repeated("si64", 2 * np.eye(3, dtype=int), folder), **options)
    yield "512 atoms, in GB", large["bytes"] / 1e9, 8
    for name, mesh in (("with its own mesh", {}), ("at Γ", AT_GAMMA)):
        base = measured(runs() / "si64", **options, **mesh)
        ratio = large["cpu"] / large["atoms"] / (base["cpu"] / base["atoms"])
        yield f"their time for each atom, over that of 64 {name}", ratio, 3


ROWS = {row.__name__: row for row in (small, al_rich, perfect, nv, espresso, cores, huge)}


def main(names):
    missed = 0
    for name in names:
        with tempfile.TemporaryDirectory() as folder:
            for label, value, limit in ROWS[name](Path(folder)):
                print(
                    f"    {label}: {value:.3g}, {'within' if value <= limit else 'MISSES'} {limit:.3g}",
                    flush=True,
                )
                missed += value > limit
    print(*FAULTS, sep="\n")
    return 1 if missed or FAULTS else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:] or ROWS))
