"""The files that a command writes from a result: checked before the jobs start, and written after."""

import os
import shutil
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import click

from aiida_liberi.cli.options import gathered
from aiida_liberi.cli.options.hamiltonian import HamiltonianFile, hamiltonian_file, leading_columns
from aiida_liberi.errors import InputError, NoMemoryError

if TYPE_CHECKING:
    import numpy as np

    from aiida_liberi.engine.settings import Settings
    from aiida_liberi.engine.system import System
    from aiida_liberi.stages.integrate.modes import Mode

_HAMILTONIANS = ("fcidump", "trexio")
# The formats that each option is for.
_OWNERS = {
    "packed": ("npy",),
    "threshold": ("txt",),
    "frozen": ("fcidump",),
    **dict.fromkeys(("core", "orbitals", "electrons", "charge", "spin", "constant"), _HAMILTONIANS),
}
_ARRAY_SUFFIXES = (".npz", ".npy", ".h5")


@dataclass(frozen=True)
class OutputChoice:
    """The values of `output_options`: which files to write, and in which form."""

    output: str | None
    derivatives_output: str | None
    convention: str
    packed: bool
    threshold: float | None
    core: str | None
    orbitals: str | None
    frozen: str | None
    electrons: int | None
    charge: int | None
    spin: int | None
    constant: float | None

    def with_default(self, convention: str) -> "OutputChoice":
        """These options, with `convention` unless `--convention` was given."""
        return replace(self, convention=self.convention or convention)

    def with_orbitals(self, mode: "Mode", system: "System") -> "Mode":
        """`mode`, asking for the integrals of `--orbitals` if that is given.

        A plain FCIDUMP is written from the stored integrals of the basis, as long as those fit in memory.
        """
        from aiida_liberi.engine.common.orbitals import checked_orbitals
        from aiida_liberi.engine.conventions import Convention
        from aiida_liberi.errors import located
        from aiida_liberi.formats.export import fcidump
        from aiida_liberi.formats.export.integrals import output_format
        from aiida_liberi.formats.matrices import read_matrix

        if self.orbitals is None:
            return mode
        if mode.orbitals is not None:
            raise InputError("give --orbitals or --levels, not both")
        given = read_matrix(self.orbitals)
        with located(self.orbitals):
            columns = Convention(system, self.convention).undo(checked_orbitals(given, system.size), [-2])
        if (
            self.output
            and output_format(self.output) == "fcidump"
            and self.frozen is None
            and given.ndim == 2
        ):
            with suppress(NoMemoryError):
                fcidump.require_room(*columns.shape)
                return mode
        leading = leading_columns(self.frozen) or 0
        return replace(mode, orbitals=columns[..., leading:] if 0 < leading < given.shape[-1] else columns)

    def checked(
        self,
        system: "System",
        result: str,
        settings: "Settings",
        forces: bool = False,
        orbitals: "np.ndarray | None" = None,
    ) -> "Writer":
        """A `Writer` for these options, or `InputError` if the files could not be written.

        `result` is the kind of result. Those of the kind ``orbital_integrals`` have `orbitals`, in the standard order.
        """
        from aiida_liberi.engine.conventions import Convention
        from aiida_liberi.formats.export.integrals import check_export, check_orbital_export

        standard, format = Convention(system, self.convention).is_standard, None
        if self.output is not None and result == "integrals":
            format = check_export(system, self.output, None, self.convention, self.packed)
        elif self.output is not None and orbitals is not None:
            format = check_orbital_export(self.output)
        elif self.output is not None:
            _check_arrays(self.output, standard, forces)
        for name, owners in _OWNERS.items():
            given = getattr(self, name) is not None and getattr(self, name) is not False
            if given and format not in owners and not (name == "orbitals" and orbitals is not None):
                raise InputError(
                    f"--{name} is for integrals that are written to a .{' or .'.join(owners)} file"
                )
        if self.threshold is not None and not 0 <= self.threshold < float("inf"):
            raise InputError(f"--threshold must be 0 or more, not {self.threshold}")
        if self.derivatives_output is not None:
            self._check_derivatives(system, self.derivatives_output)
        if format is None or format not in _HAMILTONIANS:
            return Writer(self)
        return Writer(self, hamiltonian_file(format, self, system, settings, orbitals))

    def _check_derivatives(self, system: "System", path: str) -> None:
        from aiida_liberi.formats.export.integrals import check_export
        from aiida_liberi.machine.capacity import require_disk
        from aiida_liberi.machine.safe_write import check_writable

        format = check_export(system, path, None, self.convention)
        if format in _HAMILTONIANS:
            raise InputError(f"{format.upper()} holds no derivatives: use .npy, .txt or .h5")
        if self.output is not None and check_writable(self.output) == check_writable(path):
            raise InputError(f"the integrals and their derivatives cannot both be written to {path}")
        if format == "npy":
            require_disk(24 * system.size**4, check_writable(path).parent)


def _check_arrays(path: str, standard: bool, forces: bool) -> None:
    """Refuse a file for J, K or an RI factor whose format cannot hold what is asked for."""
    from aiida_liberi.machine.safe_write import check_writable

    suffix = os.path.splitext(path)[1].lower()
    if suffix not in _ARRAY_SUFFIXES:
        raise InputError(f"{path}: J, K and RI factors are written as {', '.join(_ARRAY_SUFFIXES)}")
    if suffix == ".npy" and forces:
        raise InputError(f"{path}: a .npy file holds J and K, but not the forces: use .npz")
    if suffix == ".h5" and not standard:
        raise InputError(f"{path}: the HDF5 file is always in the standard convention: use .npz")
    check_writable(path)


@dataclass(frozen=True, eq=False)
class Writer:
    """Writes the files of an `OutputChoice` that has been checked. `hamiltonian` is for FCIDUMP and TREXIO."""

    choice: OutputChoice
    hamiltonian: HamiltonianFile | None = None

    def needed(self, settings: "Settings") -> "Settings":
        """The settings to compute the result with. FCIDUMP's orbitals may need a tighter tolerance."""
        return (
            settings if self.hamiltonian is None else replace(settings, tolerance=self.hamiltonian.needed())
        )

    def write(self, node: Any) -> list[str]:
        """Write the files of a result of the integrate stage. Returns their names."""
        from aiida_liberi.formats.export.integrals import export_derivatives, export_integrals

        choice, output = self.choice, self.choice.output
        if choice.derivatives_output is not None:
            with node.open() as file:
                export_derivatives(file, choice.derivatives_output, None, choice.convention)
        if output is not None and self.hamiltonian is not None:
            self.hamiltonian.write(node, output)
        elif output is not None and node.KIND == "integrals":
            with node.open() as file:
                export_integrals(
                    file, output, None, choice.convention, choice.packed, threshold=choice.threshold
                )
        elif output is not None:
            _write_arrays(node, output, choice.convention, choice.packed)
        return [path for path in (output, choice.derivatives_output) if path is not None]


def _write_arrays(node: Any, path: str, convention: str, packed: bool) -> None:
    import numpy as np

    from aiida_liberi.formats.export.matrices import export_arrays
    from aiida_liberi.machine.safe_write import replacing

    suffix = os.path.splitext(path)[1].lower()
    if suffix in (".h5", ".hdf5"):
        with replacing(path) as temporary, open(temporary, "wb") as target, node.open_hdf5() as source:
            shutil.copyfileobj(source, target)
    elif suffix == ".npz":
        arrays = {name: node.get_array(name) for name in node.names} if node.KIND == "jk" else {}
        export_arrays(node.get_system(), arrays or {"B": node.get_factor(convention)}, path, convention)
    else:
        if node.KIND == "orbital_integrals":
            array = node.get_integrals(packed)
        else:
            array = np.array(node.get_jk(convention)) if node.KIND == "jk" else node.get_factor(convention)
        with replacing(path) as temporary, open(temporary, "wb") as target:
            np.save(target, array)


output_options = gathered(
    "output",
    OutputChoice,
    {
        "output": click.option(
            "--output",
            "-o",
            metavar="FILE",
            help="Write integrals as .npy, .h5, .txt, .fcidump or .trexio; J, K or an RI factor as .npz, .npy or .h5.",
        ),
        "derivatives_output": click.option(
            "--derivatives-output", metavar="FILE", help="Write the derivatives as .npy or .txt."
        ),
        "convention": click.option(
            "--convention",
            default="",
            metavar="CODE",
            help="Order and signs of the functions: standard, openmx, siesta, abacus, gpaw, pyscf, "
            "wannier90 or vasp.  "
            "[default: standard, or that of a DFT run that is given]",
        ),
        "packed": click.option(
            "--packed", is_flag=True, help="For .npy: PySCF's s8 vector, an eighth of the size."
        ),
        "threshold": click.option(
            "--threshold", type=float, help="For .txt: leave out integrals up to this size."
        ),
        "core": click.option("--core", metavar="FILE", help="For FCIDUMP and TREXIO: the core Hamiltonian."),
        "orbitals": click.option(
            "--orbitals",
            metavar="FILE",
            help="Give the integrals of these orbitals, as columns.  [default for FCIDUMP: Löwdin's]",
        ),
        "frozen": click.option(
            "--frozen",
            metavar="FILE|N",
            help="For FCIDUMP: freeze these occupied orbitals, or the first N of --orbitals.",
        ),
        "electrons": click.option(
            "--electrons", type=int, help="For FCIDUMP and TREXIO: the number of electrons."
        ),
        "charge": click.option(
            "--charge", type=int, help="For FCIDUMP and TREXIO: the net charge, in place of --electrons."
        ),
        "spin": click.option(
            "--spin", type=int, help="For FCIDUMP and TREXIO: the number of unpaired electrons."
        ),
        "constant": click.option(
            "--constant",
            type=float,
            help="For FCIDUMP and TREXIO: the energy to add.  [default: the nuclear repulsion]",
        ),
    },
)
