"""Where the hybrid loop stands after a step, and the file from which a killed job takes that up."""

from dataclasses import asdict, dataclass, fields
from pathlib import Path

import numpy as np

from aiida_liberi.dft.matrices.blocks import Blocks
from aiida_liberi.dft.matrices.pattern import Pattern
from aiida_liberi.dft.result import Step
from aiida_liberi.errors import InputError
from aiida_liberi.formats.hdf5.arrays import read_arrays, read_metadata, write_arrays
from aiida_liberi.machine.safe_write import replacing
from aiida_liberi.stages.hybrid.origin import Origin

_MATRICES = ("density", "exact", "semilocal", "mixing", "response")


@dataclass(frozen=True, eq=False, kw_only=True)
class Snapshot:
    """The end of a step. Energies are in hartree.

    Attributes
    ----------
    origin
        The run's own density and its conversion. They are the same in all steps, and are not saved.
    density, exact, semilocal
        The density matrices that the step began with, their K, and their v_x.
    mixing
        What the mixing of the steps adds to the exchange term, -`fraction` (K + v_x).
    response
        H₀ plus the conversion, the exchange term and this is the Hamiltonian that the step ended with.
    exact_energy, semilocal_energy, energy_correction
        The two exchange energies, and the hybrid's total energy minus the run's.
    response_energy
        The energy of the response, for the states that the step ended with.
    exact_error
        An estimate of the error that K causes in a level, for each unit of the level's Σ |c|².
    """

    fraction: float
    origin: Origin
    density: Blocks
    exact: Blocks
    semilocal: Blocks
    mixing: Blocks
    response: Blocks
    steps: list[Step]
    exact_energy: float
    semilocal_energy: float
    energy_correction: float
    response_energy: float
    exact_error: float
    converged: bool

    def term_on(self, pattern: Pattern) -> Blocks:
        """The exchange term, as it was mixed, on some links."""
        term = Blocks.zeros(pattern, len(self.exact))
        term.add(self.exact, -self.fraction)
        term.add(self.semilocal, -self.fraction)
        term.add(self.mixing)
        return term

    def correction(self) -> Blocks:
        """What the step adds to H₀."""
        others = [self.response, *self.origin.conversion]
        links = self.exact.pattern.union(self.semilocal.pattern, *(part.pattern for part in others))
        correction = self.term_on(links)
        for part in others:
            correction.add(part)
        return correction

    def save(self, path: Path, fingerprint: str) -> None:
        """Write the file. `fingerprint` names the calculation that it belongs to."""
        values = {item.name: getattr(self, item.name) for item in fields(self) if item.name != "origin"}
        arrays = {"sizes": self.exact.pattern.sizes}
        for name in _MATRICES:
            pattern = values[name].pattern
            arrays[f"{name}_links"] = np.column_stack([pattern.first, pattern.second, pattern.cells])
            arrays[name] = values.pop(name).values
        values["steps"] = [asdict(step) for step in self.steps]
        with replacing(path) as temporary:
            write_arrays(temporary, "checkpoint", arrays, {"job": fingerprint, "snapshot": values})

    @classmethod
    def load(cls, path: Path, fingerprint: str, origin: Origin) -> "Snapshot | None":
        """What `save` wrote for this calculation, or None if there is no such file, or it is damaged."""
        try:
            metadata = read_metadata(path)
            if metadata.get("job") != fingerprint:
                return None
            arrays = read_arrays(path)
        except InputError:
            return None
        values = metadata["snapshot"]
        for name in _MATRICES:
            links = arrays[f"{name}_links"]
            values[name] = Blocks(
                Pattern.of(arrays["sizes"], links[:, 0], links[:, 1], links[:, 2:]), arrays[name]
            )
        values["steps"] = [Step(**step) for step in values["steps"]]
        return cls(origin=origin, **values)
