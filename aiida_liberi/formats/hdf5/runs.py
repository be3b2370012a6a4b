"""Files of a finished DFT run, and of a hybrid calculation, which holds its run too."""

from dataclasses import asdict

import h5py
import numpy as np

from aiida_liberi.dft.bands.filling import Filling
from aiida_liberi.dft.bands.levels import RELEASED_TRUST, Trust
from aiida_liberi.dft.matrices.spin import Spin
from aiida_liberi.dft.matrices.user_arrays import blocks_of_arrays
from aiida_liberi.dft.result import Findings, HybridResult
from aiida_liberi.dft.run import Run
from aiida_liberi.dft.spectra import Bands, DensityOfStates
from aiida_liberi.formats.hdf5.blocks import get_blocks, put_blocks
from aiida_liberi.formats.hdf5.container import (
    File,
    creating,
    get_array,
    get_json,
    has_ingredients,
    put_arrays,
    put_json,
    reading,
)
from aiida_liberi.formats.hdf5.ingredients import get_ingredients, put_ingredients
from aiida_liberi.formats.hdf5.inputs import get_system, put_system


def write_stored_run(target: File, run: Run) -> None:
    """Write a file of the kind ``run``."""
    with creating(target, "run") as file:
        _put_run(file, run)


def read_stored_run(source: File) -> Run:
    """Read the run from a file of the kind ``run`` or ``hybrid``."""
    with reading(source, None) as file:
        return _get_run(file)


def predates_ingredients(source: File) -> bool:
    """Whether the run in a file was stored without its own density and k points, by an earlier release."""
    with reading(source, None) as file:
        return not has_ingredients(file)


def write_hybrid(
    target: File, result: HybridResult, bands: Bands | None = None, dos: DensityOfStates | None = None
) -> None:
    """Write a file of the kind ``hybrid``. Its bands and a crystal's density of states are computed unless given."""
    if bands is None:
        bands = Bands.of(result)
    if dos is None and result.run.system.periodic:
        dos = DensityOfStates.of(result)
    arrays = asdict(bands)
    with creating(target, "hybrid") as file:
        _put_run(file, result.run)
        put_blocks(file.create_group("correction"), result.correction)
        put_json(file, "trust", asdict(result.trust))
        put_json(file, "findings", result.findings.to_dict())
        put_json(file.create_group("bands"), "labels", arrays.pop("labels"))
        put_arrays(file["bands"], arrays)
        if dos is not None:
            put_arrays(file.create_group("dos"), asdict(dos))


def read_hybrid(source: File) -> HybridResult:
    """Read the result of a hybrid calculation, with its run."""
    with reading(source, "hybrid") as file:
        findings = Findings.from_dict(get_json(file, "findings"))
        run = _get_run(file)
        if _is_dense(file):
            dense = _arrays(file["correction"])
            correction = blocks_of_arrays(
                run.system, dense["values"], dense["cells"], run.order, "the correction", spins=True
            )
            trust = RELEASED_TRUST
        else:
            correction = get_blocks(file["correction"], run.system)
            trust = Trust(**get_json(file, "trust"))
        if len(correction) != run.spin.channels:
            raise ValueError("the correction does not have a matrix for each spin")
        return HybridResult(run, correction, findings, trust)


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
    filling = asdict(run.filling) | {"spin": run.spin.value}
    put_json(file, "metadata", {"name": run.name, "convention": run.convention, **filling, "cores": labels})
    put_system(file.create_group("system"), run.system)
    put_blocks(file.create_group("hamiltonian"), run.hamiltonian_blocks)
    put_blocks(file.create_group("overlap"), run.overlap_blocks)
    for n, core in enumerate(run.core_densities[label] for label in labels):
        put_arrays(file, {f"core_{n}": np.empty((2, 0)) if core is None else [core.r, core.f]})
    put_ingredients(file.create_group("ingredients"), run.ingredients)


def _get_run(file: h5py.File) -> Run:
    metadata = get_json(file, "metadata")
    system = get_system(file["system"])
    tables = {label: get_array(file, f"core_{n}") for n, label in enumerate(metadata.pop("cores"))}
    cores = {label: (table[0], table[1]) if table.size else None for label, table in tables.items()}
    if _is_dense(file):
        # H and S are on one list of cells, and the rest of the metadata are the arguments of a `Run`.
        dense = _arrays(file["hamiltonian"])
        overlap = get_array(file["overlap"], "values")
        return Run(system, dense["values"], overlap, cells=dense["cells"], core_densities=cores, **metadata)
    spin = Spin(metadata["spin"])
    return Run.of_blocks(
        system,
        get_blocks(file["hamiltonian"], system),
        get_blocks(file["overlap"], system),
        Filling(metadata["electrons"], metadata["temperature"], metadata["moment"], spin),
        metadata["convention"],
        core_densities=cores,
        name=metadata["name"],
        ingredients=get_ingredients(file["ingredients"], system, spin) if has_ingredients(file) else None,
    )


def _is_dense(file: h5py.File) -> bool:
    """Whether a file is of version 1, which has a dense matrix for each cell, in the run's own order."""
    return bool(file.attrs["format_version"] == 1)


def _arrays(group: h5py.Group) -> dict[str, np.ndarray]:
    return {name: get_array(group, name) for name in group}
