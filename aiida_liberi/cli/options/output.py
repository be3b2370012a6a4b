"""The files that a command writes from a result: checked before the jobs start, and written after."""

import os
import shutil
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import click

from aiida_liberi.cli.options import gathered
from aiida_liberi.errors import InputError

if TYPE_CHECKING:
    import numpy as np

    from aiida_liberi.engine.electrons.hamiltonian import Hamiltonian
    from aiida_liberi.engine.settings import Settings
    from aiida_liberi.engine.system import System

_FCIDUMP = ("core", "orbitals", "frozen", "electrons", "charge", "spin", "constant")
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
    frozen: int | None
    electrons: int | None
    charge: int | None
    spin: int | None
    constant: float | None

    def with_default(self, convention: str) -> "OutputChoice":
        """These options, with `convention` unless `--convention` was given."""
        return replace(self, convention=self.convention or convention)

    def checked(self, system: "System", result: str, settings: "Settings", forces: bool = False) -> "Writer":
        """A `Writer` for these options, or `InputError` if the files could not be written.

        `result` is the kind of result: ``integrals``, ``jk`` or ``factor``.
        """
        from aiida_liberi.formats.conventions import Convention
        from aiida_liberi.formats.export.integrals import check_export

        standard, format = Convention(system, self.convention).is_standard, None
        if self.output is not None and result == "integrals":
            format = check_export(system, self.output, None, self.convention, self.packed)
        elif self.output is not None:
            _check_arrays(self.output, standard, forces)
        for names, owner in ((("packed",), "npy"), (("threshold",), "txt"), (_FCIDUMP, "fcidump")):
            for name in names:
                if format != owner and getattr(self, name) is not None and getattr(self, name) is not False:
                    raise InputError(f"--{name} is for integrals that are written to a .{owner} file")
        if self.threshold is not None and not 0 <= self.threshold < float("inf"):
            raise InputError(f"--threshold must be 0 or more, not {self.threshold}")
        if self.derivatives_output is not None:
            self._check_derivatives(system, self.derivatives_output)
        return Writer(self, *self._hamiltonian(system, settings)) if format == "fcidump" else Writer(self)

    def _check_derivatives(self, system: "System", path: str) -> None:
        from aiida_liberi.formats.export.integrals import check_export
        from aiida_liberi.machine.capacity import require_disk
        from aiida_liberi.machine.safe_write import check_writable

        format = check_export(system, path, None, self.convention)
        if format == "fcidump":
            raise InputError("FCIDUMP holds no derivatives: use .npy, .txt or .h5")
        if self.output is not None and check_writable(self.output) == check_writable(path):
            raise InputError(f"the integrals and their derivatives cannot both be written to {path}")
        if format == "npy":
            require_disk(24 * system.size**4, check_writable(path).parent)

    def _hamiltonian(
        self, system: "System", settings: "Settings"
    ) -> tuple["Hamiltonian", "np.ndarray | None"]:
        """What FCIDUMP needs beside the integrals: the one-electron part, and the user's orbitals if any."""
        from aiida_liberi.api.pyscf_bridge import hamiltonian_of
        from aiida_liberi.formats.export import fcidump
        from aiida_liberi.formats.matrices import read_matrix

        if settings.omega:
            raise InputError(
                "FCIDUMP holds a molecule's Hamiltonian, so its integrals cannot be screened by omega"
            )
        core, orbitals = (None if path is None else read_matrix(path) for path in (self.core, self.orbitals))
        fcidump.require_room(system.size, system.size if orbitals is None else min(orbitals.shape, default=0))
        hamiltonian = hamiltonian_of(
            system,
            settings.tolerance,
            self.charge or 0,
            self.spin,
            core,
            self.electrons,
            self.constant,
            self.convention,
        )
        fcidump.check_frozen(hamiltonian, orbitals, self.frozen or 0)
        return hamiltonian, orbitals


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
    """Writes the files of an `OutputChoice` that has been checked. The other fields are for FCIDUMP."""

    choice: OutputChoice
    hamiltonian: "Hamiltonian | None" = None
    orbitals: "np.ndarray | None" = None

    def needed(self, settings: "Settings") -> "Settings":
        """The settings to compute the result with. FCIDUMP's orbitals may need a tighter tolerance."""
        if self.hamiltonian is None:
            return settings
        from aiida_liberi.formats.export.fcidump import needed_tolerance

        return replace(
            settings, tolerance=needed_tolerance(self.hamiltonian, self.orbitals, settings.tolerance)
        )

    def write(self, node: Any) -> list[str]:
        """Write the files of an `IntegralsData`, `ContractionData` or `FactorData`. Returns their names."""
        from aiida_liberi.formats.export.integrals import export_derivatives, export_integrals

        choice = self.choice
        if node.KIND != "integrals":
            if choice.output is not None:
                _write_arrays(node, choice.output, choice.convention)
        elif choice.output or choice.derivatives_output:
            with node.open() as file:
                if choice.derivatives_output is not None:
                    export_derivatives(file, choice.derivatives_output, None, choice.convention)
                if choice.output is not None:
                    export_integrals(
                        file,
                        choice.output,
                        None,
                        choice.convention,
                        choice.packed,
                        threshold=choice.threshold,
                        hamiltonian=self.hamiltonian,
                        orbitals=self.orbitals,
                        frozen=choice.frozen or 0,
                    )
        return [path for path in (choice.output, choice.derivatives_output) if path is not None]


def _write_arrays(node: Any, path: str, convention: str) -> None:
    import numpy as np

    from aiida_liberi.formats.export.matrices import export_arrays
    from aiida_liberi.machine.safe_write import replacing

    suffix = os.path.splitext(path)[1].lower()
    if suffix == ".h5":
        with replacing(path) as temporary, open(temporary, "wb") as target, node.open_hdf5() as source:
            shutil.copyfileobj(source, target)
    elif suffix == ".npz":
        arrays = {name: node.get_array(name) for name in node.names} if node.KIND == "jk" else {}
        export_arrays(node.get_system(), arrays or {"B": node.get_factor(convention)}, path, convention)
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
            help="Write integrals as .npy, .h5, .txt or .fcidump; J, K or an RI factor as .npz, .npy or .h5.",
        ),
        "derivatives_output": click.option(
            "--derivatives-output", metavar="FILE", help="Write the derivatives as .npy or .txt."
        ),
        "convention": click.option(
            "--convention",
            default="",
            metavar="CODE",
            help="Order and signs of the functions: standard, openmx, siesta, abacus, gpaw or pyscf.  "
            "[default: standard, or that of a DFT run that is given]",
        ),
        "packed": click.option(
            "--packed", is_flag=True, help="For .npy: PySCF's s8 vector, an eighth of the size."
        ),
        "threshold": click.option(
            "--threshold", type=float, help="For .txt: leave out integrals up to this size."
        ),
        "core": click.option("--core", metavar="FILE", help="For FCIDUMP: the core Hamiltonian."),
        "orbitals": click.option(
            "--orbitals",
            metavar="FILE",
            help="For FCIDUMP: orthonormal orbitals as columns.  [default: Löwdin's]",
        ),
        "frozen": click.option(
            "--frozen",
            type=int,
            metavar="N",
            help="For FCIDUMP: freeze this many leading columns of --orbitals.",
        ),
        "electrons": click.option("--electrons", type=int, help="For FCIDUMP: the number of electrons."),
        "charge": click.option(
            "--charge", type=int, help="For FCIDUMP: the net charge, in place of --electrons."
        ),
        "spin": click.option("--spin", type=int, help="For FCIDUMP: the number of unpaired electrons."),
        "constant": click.option(
            "--constant", type=float, help="For FCIDUMP: the energy to add.  [default: the nuclear repulsion]"
        ),
    },
)
