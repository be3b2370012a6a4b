"""The argument and the options that name the structure and its bases."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import click

from aiida_liberi.cli.options import gathered
from aiida_liberi.cli.options.hybrid import read_checked_run
from aiida_liberi.errors import InputError

if TYPE_CHECKING:
    from aiida_liberi.cli.options.jobs import JobChoice
    from aiida_liberi.dft.run import Run
    from aiida_liberi.engine.system import System
    from aiida_liberi.formats.systems.loading import LoadedSystem

_SAME_PLACE = 1e-3  # bohr: an input and a matrix file differ by the codes' units and digits


@dataclass(frozen=True)
class ChosenSystem:
    """The system that a command works on.

    `file` is its structure file, unless it is that of a finished DFT run. `convention` is then the run's, and
    otherwise the standard one. `density_run` is the run that `--density` names, if it names one, and `run` is
    the one that the structure names.
    """

    loaded: "LoadedSystem"
    file: str | None
    convention: str = "standard"
    density_run: "Run | None" = None
    run: "Run | None" = None


@dataclass(frozen=True)
class SystemChoice:
    """The values of `system_options`."""

    structure: str
    basis: tuple[str, ...]
    basis_dir: str | None
    periodic: bool | None

    def load(self, density: str | None, jobs: "JobChoice") -> ChosenSystem:
        """Read the structure and the orbital files. The structure, `density` or both may name a finished run."""
        from aiida_liberi.formats.runs import is_run
        from aiida_liberi.formats.systems.loading import LoadedSystem, load_system

        if is_run(self.structure):
            self.refuse_own_orbitals()
            found = read_checked_run(self.structure, self.basis_dir, jobs)
            chosen = ChosenSystem(
                LoadedSystem(found.run.system, found.sources), None, found.run.convention, run=found.run
            )
        else:
            loaded = load_system(self.structure, self.basis, self.basis_dir, self.periodic)
            found, chosen = None, ChosenSystem(loaded, self.structure)
        if density is None or not (density == self.structure or is_run(density)):
            return chosen
        if found is None or density != self.structure:
            found = read_checked_run(density, self.basis_dir, jobs)
        if density != self.structure and not _is_alike(chosen.loaded.system, found.run.system):
            raise InputError(
                f"the run {density} has other atoms, positions or orbitals than {self.structure}: "
                "give the run as the structure too"
            )
        return ChosenSystem(
            LoadedSystem(found.run.system, found.sources), chosen.file, found.run.convention, found.run
        )

    def refuse_own_orbitals(self) -> None:
        """Raise `InputError` for the options that make no sense when the structure is a finished run."""
        if self.basis or self.periodic is not None:
            raise InputError(
                f"{self.structure} is a finished run, which has its own orbitals and cell: leave out "
                f"{'--basis' if self.basis else '--periodic and --molecule'}"
            )


def _is_alike(one: "System", other: "System") -> bool:
    """Whether two systems have the same elements and shells at the same places. Species may be named otherwise."""
    import numpy as np

    from aiida_liberi.engine.lattice import lattice_vectors

    atoms, places = [], []
    for system in (one, other):
        atoms.append(
            (system.elements, system.pbc, [system.bases[symbol].digest for symbol in system.symbols])
        )
        places.append(np.vstack([system.positions, lattice_vectors(system)]))
    return atoms[0] == atoms[1] and np.abs(places[0] - places[1]).max() < _SAME_PLACE


basis_dir_option = click.option("--basis-dir", metavar="DIRECTORY", help="Where to look for orbital files.")

system_options = gathered(
    "system",
    SystemChoice,
    {
        "structure": click.argument("structure"),
        "basis": click.option(
            "--basis",
            "-b",
            multiple=True,
            metavar="[SPECIES=]SOURCE[:SELECTION]",
            help="Orbitals, such as O=O5.0.pao:s2p2d1, gpaw:dzp or cc-pvdz. Repeat it for each species.",
        ),
        "basis_dir": basis_dir_option,
        "periodic": click.option(
            "--periodic/--molecule",
            default=None,
            help="Take a structure with a cell as a crystal, or as a molecule.",
        ),
    },
)
