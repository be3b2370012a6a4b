"""Compile every kernel, by running each kind of calculation once on two atoms.

Numba keeps the compiled code on disk for each kind of processor, and later calculations only load it.
``python -m aiida_liberi.api.warm_up`` does this as the program of a job.
"""

import sys
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import aiida_liberi as liberi
from aiida_liberi.engine.basis import Basis, Shell
from aiida_liberi.engine.settings import Settings
from aiida_liberi.engine.system import System
from aiida_liberi.machine.compilation import processor_name
from aiida_liberi.stages.parallel.resources import Resources
from aiida_liberi.stages.program.log import log
from aiida_liberi.stages.program.main import main

if TYPE_CHECKING:
    from aiida_liberi.dft.run import Run

_QUICK: dict[str, Any] = {"tolerance": 1e-3, "workers": 1}
_DENSITY = np.eye(8) + 0.1


def _pair(tabulated: bool = False, periodic: bool = False) -> System:
    """Two atoms with an s and a p shell. Tabulated shells do not take the analytic way to RI integrals."""
    shells = [Shell.gaussian(l, 1.0) for l in (0, 1)]
    basis = Basis([Shell(shell.l, shell.r, shell.f) for shell in shells] if tabulated else shells)
    return System(
        ["H", "H"], np.outer([0, 1], [0.3, 0.5, 1.4]), {"H": basis}, cell=7 * np.eye(3) if periodic else None
    )


def _integrals() -> None:
    for packed in (False, True):
        liberi.eri(_pair(), packed=packed, **_QUICK)
    liberi.eri(_pair(), orbitals=_DENSITY[:, :2], **_QUICK)


def _stored_integrals() -> None:
    """As a job computes them, from overlaps that were read from a file, and with their derivatives."""
    from aiida_liberi.formats.hdf5.overlaps import read_overlaps, write_overlaps
    from aiida_liberi.stages.integrate.stored import write_integrals
    from aiida_liberi.stages.overlaps import overlaps_of

    settings, resources = Settings(tolerance=_QUICK["tolerance"]), Resources(workers=1)
    with tempfile.TemporaryDirectory() as folder:
        write_overlaps(path := Path(folder, "overlaps.h5"), overlaps_of(_pair(), settings, resources))
        write_integrals(
            Path(folder, "integrals.h5"), read_overlaps(path), settings, resources, derivatives=True
        )


def _contractions() -> None:
    for call in (liberi.jk, liberi.exchange):
        call(_pair(), _DENSITY, **_QUICK)
        call(_pair(periodic=True), [_DENSITY] * 2, omega=1.0, kmesh=(2, 1, 1), **_QUICK)


def _forces() -> None:
    liberi.jk_gradient(_pair(), _DENSITY, **_QUICK)


def _one_electron() -> None:
    liberi.one_electron(_pair(), **_QUICK)
    liberi.overlap(_pair(periodic=True), **_QUICK)


def _fits() -> None:
    for system in (_pair(), _pair(tabulated=True)):
        liberi.jk(system, _DENSITY, auxiliary=system.bases, **_QUICK)
        liberi.DensityFit(system, system.bases, direct=True, **_QUICK).coulomb(_DENSITY)


def _model_run(periodic: bool, spins: int) -> "Run":
    """A made-up run of the pair, with a gap. The images of the pair are too far apart to overlap."""
    overlap = liberi.overlap(_pair(tabulated=True), convention="siesta", workers=1)
    hamiltonian = np.eye(8) - overlap + np.diag([0, 1, 1, 1] * 2)
    r = np.linspace(0, 3, 100)
    return liberi.Run(
        _pair(tabulated=True, periodic=periodic),
        [[hamiltonian]] * spins,
        [overlap],
        electrons=2,
        cells=[[0, 0, 0]],
        convention="siesta",
        core_densities={"H": (r, np.exp(-4 * r**2))},
    )


def _hybrids() -> None:
    """As a job computes them, with their bands. Matrices are real at Γ, and complex on a mesh."""
    from aiida_liberi.stages.hybrid.options import HybridOptions
    from aiida_liberi.stages.hybrid.solve import solve, stored_spectra

    resources = Resources(workers=1)
    cases = [(_model_run(False, spins=1), None), (_model_run(True, spins=2), (3, 1, 1))]
    for run, kmesh in cases:
        options = HybridOptions(omega=1.0, kmesh=kmesh, max_steps=2, tolerance=1e-3, grid_step=0.6)
        stored_spectra(solve(run, options, resources), resources)


HYBRIDS = "hybrid functionals"  # the one step that integrals do not need
STEPS: dict[str, Callable[[], None]] = {
    "integrals": _integrals,
    "derivatives": _stored_integrals,
    "J and K": _contractions,
    "forces": _forces,
    "one-electron matrices": _one_electron,
    "auxiliary bases": _fits,
    HYBRIDS: _hybrids,
}


def step_names(integrals_only: bool) -> list[str]:
    """The names of the `STEPS` to run."""
    return [name for name in STEPS if not (integrals_only and name == HYBRIDS)]


def run_step(name: str) -> None:
    """Run one of the `STEPS`. Its numbers are thrown away, and so are warnings about their accuracy."""
    with warnings.catch_warnings():
        for category in (liberi.AccuracyWarning, liberi.InputWarning):
            warnings.simplefilter("ignore", category)
        STEPS[name]()


def _run_as_job(_directory: Path, job: Any, _settings: Settings, resources: Resources) -> dict[str, Any]:
    names = step_names(job.get("integrals_only", False))
    for done, name in enumerate(names, 1):
        run_step(name)
        log(f"{name}: ready")
        if resources.progress is not None:
            resources.progress(done, len(names))
    return {"processor": processor_name()}


if __name__ == "__main__":
    sys.exit(main(runners={"compile": _run_as_job}))
