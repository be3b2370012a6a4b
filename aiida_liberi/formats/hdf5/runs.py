"""Files of a finished DFT run, and of a hybrid calculation, which holds its run too."""

from dataclasses import asdict

import h5py
import numpy as np

from aiida_liberi.dft.matrices.bloch import CellMatrices
from aiida_liberi.dft.result import Findings, HybridResult
from aiida_liberi.dft.run import Run
from aiida_liberi.dft.spectra import Bands, DensityOfStates
from aiida_liberi.formats.hdf5.container import (
    File,
    creating,
    get_array,
    get_json,
    put_arrays,
    put_json,
    reading,
)
from aiida_liberi.formats.hdf5.inputs import get_system, put_system


def write_stored_run(target: File, run: Run) -> None:
    """Write a file of the kind ``run``."""
    with creating(target, "run") as file:
        _put_run(file, run)


def read_stored_run(source: File) -> Run:
    """Read the run from a file of the kind ``run`` or ``hybrid``."""
    with reading(source, None) as file:
        return _get_run(file)


def write_hybrid(target: File, result: HybridResult) -> None:
    """Write a file of the kind ``hybrid``. Its bands and its density of states are computed here."""
    bands = asdict(Bands.of(result))
    states = DensityOfStates.of(result) if result.run.system.periodic else None
    with creating(target, "hybrid") as file:
        _put_run(file, result.run)
        _put_matrices(file, "correction", result.correction)
        put_json(file, "findings", result.findings.to_dict())
        put_json(file.create_group("bands"), "labels", bands.pop("labels"))
        put_arrays(file["bands"], bands)
        if states is not None:
            put_arrays(file.create_group("dos"), asdict(states))


def read_hybrid(source: File) -> HybridResult:
    """Read the result of a hybrid calculation, with its run."""
    with reading(source, "hybrid") as file:
        findings = Findings.from_dict(get_json(file, "findings"))
        return HybridResult(_get_run(file), CellMatrices(**_arrays(file["correction"])), findings)


def read_bands(source: File) -> Bands:
    """Read a hybrid calculation's bands along the standard path."""
    with reading(source, "hybrid") as file:
        arrays = _arrays(file["bands"])
        del arrays["labels"]
        return Bands(**arrays, labels=[(n, name) for n, name in get_json(file["bands"], "labels")])


def read_density_of_states(source: File) -> DensityOfStates | None:
    """Read a hybrid calculation's density of states. A molecule has none."""
    with reading(source, "hybrid") as file:
        return DensityOfStates(**_arrays(file["dos"])) if "dos" in file else None


def _put_run(file: h5py.File, run: Run) -> None:
    labels = sorted(run.core_densities)
    metadata = {"name": run.name, "convention": run.convention, **asdict(run.filling), "cores": labels}
    put_json(file, "metadata", metadata)
    put_system(file.create_group("system"), run.system)
    _put_matrices(file, "hamiltonian", run.hamiltonian_cells)
    _put_matrices(file, "overlap", run.overlap_cells)
    for n, core in enumerate(run.core_densities[label] for label in labels):
        put_arrays(file, {f"core_{n}": np.empty((2, 0)) if core is None else [core.r, core.f]})


def _get_run(file: h5py.File) -> Run:
    metadata = get_json(file, "metadata")
    tables = {label: get_array(file, f"core_{n}") for n, label in enumerate(metadata.pop("cores"))}
    # A `Run` keeps H and S on one list of cells.
    hamiltonian, overlap = _arrays(file["hamiltonian"]), get_array(file["overlap"], "values")
    return Run(
        get_system(file["system"]),
        hamiltonian["values"],
        overlap,
        cells=hamiltonian["cells"],
        core_densities={label: tuple(table) if table.size else None for label, table in tables.items()},
        **metadata,
    )


def _put_matrices(file: h5py.File, name: str, matrices: CellMatrices) -> None:
    put_arrays(file.create_group(name), {"cells": matrices.cells, "values": matrices.values})


def _arrays(group: h5py.Group) -> dict[str, np.ndarray]:
    return {name: get_array(group, name) for name in group}
