"""HSE06 of real OpenMX runs, from the file to the bands: gaps beside the published ones, and CPU times.

    python benchmarks/hybrid.py [si gaas mgo nio fe pbe0]

`pbe0` gives silicon's one-shot PBE0 gap against the k mesh, and then its self-consistent gap on the chosen one.

Y is libcint's CPU time for all integrals of benzene in cc-pVDZ, in the same run.
"""

import sys
import warnings

from common import benzene, data_folder, libcint_seconds, timed

import aiida_liberi as liberi
from aiida_liberi.dft.bands.paths import standard_path

EV = 27.211386
# PBE, HSE06 and experiment, in eV, from the data set of Borlido and co-workers (2019).
PUBLISHED = {"si": (0.62, 1.20, 1.17), "gaas": (0.57, 1.46, 1.52), "mgo": (4.71, 6.44, 7.67)}


def bands_of(name, **options):
    runs = data_folder() / "runs/openmx"
    result = liberi.hybrid(liberi.read_run(runs / name, runs / "DFT_DATA19"), workers=1, **options)
    result.levels(standard_path(result.run.system).points)
    return result.findings


def pbe0_against_the_mesh(unit):
    warnings.filterwarnings("ignore", "the gap may be off", liberi.InputWarning)
    for count in (4, 6, 8, 10, 12, 16, 20, None):
        options = {"kmesh": (count,) * 3, "self_consistent": False} if count else {}
        found, seconds = timed(lambda options=options: bands_of("si", functional="pbe0", **options))
        print(
            f"si, PBE0, {'one-shot' if count else 'self-consistent'}, mesh {found.options['kmesh']}:",
            f"gap {found.after.gap * EV:.4f} ± {found.gap_error * EV:.4f} eV,",
            f"exact exchange {found.exact_exchange:.5f} hartree, {seconds:.0f} s = {seconds / unit:.1f} Y",
            flush=True,
        )


def main(names):
    bands_of(
        "si", kmesh=(12, 12, 12), tolerance=1e-3, fraction=0.001, max_steps=2
    )  # compiles or loads the kernels
    unit = libcint_seconds(benzene(), "cc-pvdz")[0]
    print(f"Y = {unit:.2f} s")
    for name in names:
        if name == "pbe0":
            pbe0_against_the_mesh(unit)
            continue
        found, seconds = timed(lambda name=name: bands_of(name))
        print(
            f"{name}: gap {found.before.gap * EV:.3f} → {found.after.gap * EV:.3f} ± {found.gap_error * EV:.3f} eV,",
            f"moment {found.before.moment:.3f} → {found.after.moment:.3f},",
            f"mesh {found.options['kmesh']}, {len(found.steps)} steps, {seconds:.0f} s = {seconds / unit:.1f} Y",
        )
        if name in PUBLISHED:
            print("    published: PBE {:.2f}, HSE06 {:.2f}, experiment {:.2f}".format(*PUBLISHED[name]))


if __name__ == "__main__":
    main(sys.argv[1:] or ["si", "gaas", "mgo", "nio", "fe", "pbe0"])
