"""The nodes of a finished DFT run, and of a hybrid calculation on top of one."""

import os
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from aiida import orm
from numpy.typing import ArrayLike

from aiida_liberi.data.attributes import system_attributes
from aiida_liberi.data.base import SystemData
from aiida_liberi.engine.system import BOHR_IN_ANGSTROM, System
from aiida_liberi.errors import InputError
from aiida_liberi.formats.hdf5.container import get_array, get_json, has_ingredients, verified
from aiida_liberi.formats.hdf5.inputs import get_system
from aiida_liberi.stages.hybrid.options import BASES, FUNCTIONALS, HybridPlan

if TYPE_CHECKING:  # these load SciPy's solvers, which a listing can do without
    import h5py

    from aiida_liberi.dft.result import HybridResult
    from aiida_liberi.dft.run import Run
    from aiida_liberi.dft.spectra import Bands, DensityOfStates

HARTREE_IN_EV = 27.211386245988  # CODATA 2018
CUSTOM = "custom"  # the `functional` of a result whose fraction or ω is not that of a named one


class _HoldsRun(SystemData):
    """A node whose file has the matrices of a DFT run."""

    def get_run(self) -> "Run":
        """The run, as `read_run` gave it."""
        from aiida_liberi.formats.hdf5.runs import read_stored_run

        with self.open_hdf5() as handle:
            return read_stored_run(handle)


class RunData(_HoldsRun):
    """A finished DFT run: its system, H(T), S(T), electrons, and what went into H.

    The attribute `functional` is the run's own, and `hubbard` says whether it has a U.
    `warnings` are those that reading the run gave, such as that it did not converge. Reports repeat them.
    """

    KIND = "run"

    def __init__(self, run: "Run", warnings: Iterable[str] = ()) -> None:
        from aiida_liberi.dft.run import Run
        from aiida_liberi.formats.hdf5.runs import write_stored_run

        if not isinstance(run, Run):
            raise InputError(f"RunData takes a Run, such as read_run returns, not {type(run).__name__}")
        super().__init__()
        own = {
            "name": run.name,
            "convention": run.convention,
            "electrons": run.electrons,
            "spins": run.spins,
            "functional": run.functional,
            "hubbard": bool(run.ingredients.hubbard),
        }
        self._write(
            lambda file: write_stored_run(file, run),
            {**system_attributes(run.system), **own, "warnings": list(warnings)},
        )


class HybridData(_HoldsRun):
    """The result of a hybrid calculation, from the file of its job.

    The attribute `functional` is the hybrid's. `run_functional` and `run_hubbard` describe the run that it began from.
    """

    KIND = "hybrid"

    def __init__(self, path: str | os.PathLike) -> None:
        super().__init__()
        with verified(path, self.KIND) as file:
            attributes = _hybrid_attributes(file)
        self._take(path, attributes)

    def get_result(self) -> "HybridResult":
        """The result as `hybrid` returns it, which gives H(k) and the levels at any k."""
        from aiida_liberi.formats.hdf5.runs import read_hybrid

        with self.open_hdf5() as handle:
            return read_hybrid(handle)

    def get_bands(self, kpoints: ArrayLike | None = None) -> "Bands":
        """The stored bands along the standard path; or those at some k points, which are then computed."""
        from aiida_liberi.dft.spectra import Bands
        from aiida_liberi.formats.hdf5.runs import read_bands

        if kpoints is not None:
            return Bands.of(self.get_result(), kpoints)
        with self.open_hdf5() as handle:
            return read_bands(handle)

    def get_density_of_states(self) -> "DensityOfStates | None":
        """The density of states before and after, or None for a molecule."""
        from aiida_liberi.formats.hdf5.runs import read_density_of_states

        with self.open_hdf5() as handle:
            return read_density_of_states(handle)


def bands_nodes(system: System, bands: "Bands") -> dict[str, orm.BandsData]:
    """AiiDA's own nodes of some bands, in eV: `bands` of the hybrid, and `bands_before` of the run."""
    from ase.cell import Cell

    nodes = {}
    for name, levels in (("bands", bands.after), ("bands_before", bands.before)):
        node = nodes[name] = orm.BandsData()
        # AiiDA inverts the cell, so a direction that has no lattice vector gets a unit vector.
        cell = np.zeros((3, 3)) if system.cell is None else system.cell * BOHR_IN_ANGSTROM
        node.set_cell(Cell(cell).complete().array.tolist(), system.pbc)
        node.set_kpoints(bands.points)
        node.labels = [(n, "GAMMA" if label == "Γ" else label) for n, label in bands.labels]
        node.set_bands((levels[0] if len(levels) == 1 else levels) * HARTREE_IN_EV, units="eV")
    return nodes


def functional_of(options: Mapping[str, Any]) -> str:
    """The name of the functional that has the fraction, the ω and the base of these options, or else `CUSTOM`."""
    given = options["fraction"], options["omega"]
    base = BASES[options["functional"]]
    names = (name for name, own in FUNCTIONALS.items() if own == given and BASES[name] == base)
    return next(names, CUSTOM)


def _run_attributes(file: "h5py.File") -> dict[str, Any]:
    if not has_ingredients(file):
        return {"run_functional": "pbe", "run_hubbard": False}
    ingredients = get_json(file["ingredients"], "metadata")
    return {"run_functional": ingredients["functional"], "run_hubbard": bool(ingredients["hubbard"])}


def _hybrid_attributes(file: "h5py.File") -> dict[str, Any]:
    run, findings = get_json(file, "metadata"), get_json(file, "findings")
    options = findings["options"]
    return {
        "format_version": int(file.attrs["format_version"]),
        **system_attributes(get_system(file["system"])),
        **{name: run[name] for name in ("name", "convention", "electrons")},
        "spins": len(get_array(file["bands"], "after")),
        **_run_attributes(file),
        **options,
        "functional": functional_of(options),
        "settings": HybridPlan(**options).settings().to_dict(),
        "gap_ev": findings["after"]["gap"] * HARTREE_IN_EV,
        "gap_before_ev": findings["before"]["gap"] * HARTREE_IN_EV,
        "error_estimate": findings["gap_error"],
        "converged": findings["converged"],
        "findings": findings,
    }
