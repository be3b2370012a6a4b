"""The options that choose the result: integrals, derivatives, J and K, forces, stress, or an RI factor."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import click

from aiida_liberi.cli.options import gathered
from aiida_liberi.errors import InputError

if TYPE_CHECKING:
    import numpy as np

    from aiida_liberi.cli.options.system import ChosenSystem
    from aiida_liberi.dft.run import Run
    from aiida_liberi.stages.integrate.modes import Mode


@dataclass(frozen=True)
class ModeChoice:
    """The values of `mode_options`. `density` and `auxiliary` name files that are not yet read."""

    derivatives: bool
    density: str | None
    kmesh: Sequence[int] | None
    forces: bool
    auxiliary: tuple[str, ...]
    levels: tuple[int, int] | None = None
    stress: bool = False

    def load(
        self, chosen: "ChosenSystem", basis_dir: str | None, convention: str
    ) -> tuple["Mode", dict[str, Any]]:
        """Read the files. Returns the `Mode`, and the file of each species' auxiliary basis.

        A file of matrices is taken to be in `convention`. The mode's density is in the standard order.
        """
        from aiida_liberi.engine.conventions import Convention
        from aiida_liberi.engine.density import checked_density, checked_kmesh
        from aiida_liberi.errors import located
        from aiida_liberi.formats.matrices import read_matrix
        from aiida_liberi.formats.systems.loading import load_bases
        from aiida_liberi.stages.integrate.modes import Mode

        system, kmesh = chosen.loaded.system, self.kmesh
        checked_kmesh(system, kmesh)
        density, order = None, Convention(system, convention)
        if chosen.density_run is not None:
            density, kmesh = _density_of(chosen.density_run, kmesh)
        elif self.density is not None:
            given = read_matrix(self.density)
            with located(self.density):
                density = order.undo(checked_density(system, given, kmesh))
        automatic = self.auxiliary == ("auto",)
        loaded = load_bases(system, self.auxiliary, basis_dir) if self.auxiliary and not automatic else None
        mode = Mode(
            derivatives=self.derivatives,
            density=density,
            kmesh=kmesh,
            forces=self.forces,
            stress=self.stress,
            auxiliary="auto" if automatic else loaded.bases if loaded else None,
            orbitals=None if self.levels is None else _levels_of(chosen.run, self.levels),
        )
        return mode, loaded.sources if loaded else {}


def _levels_of(run: "Run | None", counts: tuple[int, int]) -> "np.ndarray":
    """A run's levels around the gap, as columns in the standard order."""
    if run is None:
        raise InputError(
            "--levels takes the levels of a finished DFT run: give that as the structure, and no --density"
        )
    return run.order.undo(run.orbitals(*counts), [-2])


def _density_of(run: "Run", kmesh: Sequence[int] | None) -> tuple["np.ndarray", Sequence[int] | None]:
    """A run's density in the standard order, as a stack if it has two spins; and its k mesh.

    A crystal's mesh is by default the one that a hybrid calculation would choose.
    """
    if run.system.periodic and kmesh is None:
        from aiida_liberi.stages.hybrid.options import HybridOptions
        from aiida_liberi.stages.hybrid.planning import completed

        kmesh = completed(run, HybridOptions()).kmesh
    density = run.order.undo(run.density(kmesh))
    density = density if run.system.periodic else density[:, 0]
    return density if run.spins == 2 else density[0], kmesh


mode_options = gathered(
    "request",
    ModeChoice,
    {
        "derivatives": click.option(
            "--derivatives", is_flag=True, help="Store the integrals' derivatives too."
        ),
        "levels": click.option(
            "--levels",
            nargs=2,
            type=click.IntRange(min=0),
            metavar="OCCUPIED EMPTY",
            help="Give the integrals of so many levels of a DFT run, below and above its gap at Γ.",
        ),
        "density": click.option(
            "--density",
            metavar="FILE|RUN",
            help="Give J and K of this density (.npy or text) or of this DFT run, and store no integrals.",
        ),
        "kmesh": click.option(
            "--kmesh", nargs=3, type=int, metavar="N N N", help="The k mesh of the density."
        ),
        "forces": click.option(
            "--forces", is_flag=True, help="With --density: the gradients of the energies too."
        ),
        "stress": click.option(
            "--stress", is_flag=True, help="With --density, in a crystal: the gradients and the stresses too."
        ),
        "auxiliary": click.option(
            "--auxiliary",
            multiple=True,
            metavar="auto|NAME|SPECIES=FILE",
            help="Use the resolution of the identity: give its factor, or with --density its J and K.",
        ),
    },
)
