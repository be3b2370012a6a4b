"""The options that choose the result: integrals, derivatives, J and K, forces, or an RI factor."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import click

from aiida_liberi.cli.options import gathered

if TYPE_CHECKING:
    from aiida_liberi.engine.system import System
    from aiida_liberi.stages.integrate.modes import Mode


@dataclass(frozen=True)
class ModeChoice:
    """The values of `mode_options`. `density` and `auxiliary` name files that are not yet read."""

    derivatives: bool
    density: str | None
    kmesh: tuple[int, int, int] | None
    forces: bool
    auxiliary: tuple[str, ...]

    def load(self, system: "System", basis_dir: str | None, convention: str) -> tuple["Mode", dict[str, Any]]:
        """Read the files. Returns the `Mode`, and the file of each species' auxiliary basis.

        The density is given in `convention`, and is put into the standard order.
        """
        from aiida_liberi.engine.density import checked_density, checked_kmesh
        from aiida_liberi.formats.conventions import Convention
        from aiida_liberi.formats.matrices import read_matrix
        from aiida_liberi.formats.systems.loading import load_bases
        from aiida_liberi.formats.text.source import located
        from aiida_liberi.stages.integrate.modes import Mode

        checked_kmesh(system, self.kmesh)
        density, order = None, Convention(system, convention)
        if self.density is not None:
            given = read_matrix(self.density)
            with located(self.density):
                density = order.undo(checked_density(system, given, self.kmesh))
        automatic = self.auxiliary == ("auto",)
        loaded = load_bases(system, self.auxiliary, basis_dir) if self.auxiliary and not automatic else None
        mode = Mode(
            derivatives=self.derivatives,
            density=density,
            kmesh=self.kmesh,
            forces=self.forces,
            auxiliary="auto" if automatic else loaded.bases if loaded else None,
        )
        return mode, loaded.sources if loaded else {}


mode_options = gathered(
    "request",
    ModeChoice,
    {
        "derivatives": click.option(
            "--derivatives", is_flag=True, help="Store the integrals' derivatives too."
        ),
        "density": click.option(
            "--density",
            metavar="FILE",
            help="Give J and K of this density (.npy or text), and store no integrals.",
        ),
        "kmesh": click.option(
            "--kmesh", nargs=3, type=int, metavar="N N N", help="The k mesh of the density."
        ),
        "forces": click.option(
            "--forces", is_flag=True, help="With --density: the gradients of the energies too."
        ),
        "auxiliary": click.option(
            "--auxiliary",
            multiple=True,
            metavar="auto|NAME|SPECIES=FILE",
            help="Use the resolution of the identity: give its factor, or with --density its J and K.",
        ),
    },
)
