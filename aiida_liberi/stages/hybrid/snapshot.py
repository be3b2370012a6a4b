"""Where the hybrid loop stands after a step, and the file from which a killed job takes that up."""

from dataclasses import asdict, dataclass, fields
from pathlib import Path

import numpy as np

from aiida_liberi.dft.matrices.bloch import CellMatrices
from aiida_liberi.dft.result import Step
from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.errors import InputError
from aiida_liberi.formats.hdf5.arrays import read_arrays, read_metadata, write_arrays
from aiida_liberi.machine.safe_write import replacing

_ARRAYS, _MATRICES = ("density", "exact"), ("term", "response")


@dataclass(frozen=True, eq=False, kw_only=True)
class Snapshot:
    """The end of a step. Matrices are in the standard order, and energies in hartree.

    Attributes
    ----------
    density, exact
        The density matrices that the step began with, on the mesh, and their K, folded.
    term, response
        The exchange term and the response. H₀ plus both is the Hamiltonian that the step ended with.
    exact_energy, semilocal_energy, energy_correction
        The two exchange energies, and the hybrid's total energy minus the run's.
    response_energy
        The energy of the response, for the states that the step ended with.
    exact_error
        An estimate of the largest error of an element of K.
    """

    density: np.ndarray
    exact: FloatArray
    term: CellMatrices
    response: CellMatrices
    steps: list[Step]
    exact_energy: float
    semilocal_energy: float
    energy_correction: float
    response_energy: float
    exact_error: float
    converged: bool

    def save(self, path: Path, fingerprint: str) -> None:
        """Write the file. `fingerprint` names the calculation that it belongs to."""
        values = {item.name: getattr(self, item.name) for item in fields(self)}
        arrays = {name: values.pop(name) for name in _ARRAYS}
        for name in _MATRICES:
            arrays[f"{name}_cells"], arrays[name] = values[name].cells, values.pop(name).values
        values["steps"] = [asdict(step) for step in self.steps]
        with replacing(path) as temporary:
            write_arrays(temporary, "checkpoint", arrays, {"job": fingerprint, "snapshot": values})

    @classmethod
    def load(cls, path: Path, fingerprint: str) -> "Snapshot | None":
        """What `save` wrote for this calculation, or None if there is no such file, or it is damaged."""
        try:
            metadata, arrays = read_metadata(path), read_arrays(path)
        except InputError:
            return None
        if metadata.get("job") != fingerprint:
            return None
        values = metadata["snapshot"] | {name: arrays[name] for name in _ARRAYS}
        values |= {name: CellMatrices(arrays[f"{name}_cells"], arrays[name]) for name in _MATRICES}
        return cls(**values | {"steps": [Step(**step) for step in values["steps"]]})
