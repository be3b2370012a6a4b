"""The argument and the options that name the structure and its bases."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import click

from aiida_liberi.cli.options import gathered

if TYPE_CHECKING:
    from aiida_liberi.formats.systems.loading import LoadedSystem


@dataclass(frozen=True)
class SystemChoice:
    """The values of `system_options`."""

    structure: str
    basis: tuple[str, ...]
    basis_dir: str | None
    periodic: bool | None

    def load(self) -> "LoadedSystem":
        """Read the structure and the orbital files."""
        from aiida_liberi.formats.systems.loading import load_system

        return load_system(self.structure, self.basis, self.basis_dir, self.periodic)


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
        "basis_dir": click.option(
            "--basis-dir", metavar="DIRECTORY", help="Where to look for orbital files."
        ),
        "periodic": click.option(
            "--periodic/--molecule",
            default=None,
            help="Take a structure with a cell as a crystal, or as a molecule.",
        ),
    },
)
