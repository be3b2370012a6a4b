"""What the pseudopotential files of a run's species gave, and what they lacked."""

from dataclasses import dataclass, field

from aiida_liberi.dft.pseudopotential import Pseudopotential
from aiida_liberi.errors import InputError
from aiida_liberi.formats.pseudopotentials.upf import Upf
from aiida_liberi.formats.pseudopotentials.vps import Vps
from aiida_liberi.formats.runs.assembly import CoreTable


@dataclass(frozen=True, eq=False)
class Gathered:
    """Each is by species. `missing` says why there is no pseudopotential, and a core of None that there is no core."""

    pseudopotentials: dict[str, Pseudopotential] = field(default_factory=dict)
    valences: dict[str, float] = field(default_factory=dict)
    cores: dict[str, CoreTable | None] = field(default_factory=dict)
    missing: dict[str, str] = field(default_factory=dict)

    def add(self, label: str, file: Upf | Vps) -> None:
        """Take all that is of use in the file of a species."""
        self.cores[label] = file.core
        if file.valence is not None:
            self.valences[label] = file.valence
        try:
            self.pseudopotentials[label] = file.pseudopotential()
        except InputError as error:
            self.missing[label] = str(error)
