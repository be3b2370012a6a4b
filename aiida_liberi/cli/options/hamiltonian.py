"""FCIDUMP and TREXIO from the command: what these files hold beside a stored result's integrals."""

import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

from aiida_liberi.errors import InputError

if TYPE_CHECKING:
    import numpy as np

    from aiida_liberi.cli.options.output import OutputChoice
    from aiida_liberi.engine.electrons.active_space import ActiveSpace
    from aiida_liberi.engine.electrons.hamiltonian import Hamiltonian
    from aiida_liberi.engine.settings import Settings
    from aiida_liberi.engine.system import System
    from aiida_liberi.formats.export.trexio import Contents


class HamiltonianFile(Protocol):
    """A file whose options have been checked, and which lacks only the repulsion integrals."""

    def needed(self) -> float:
        """The tolerance that the jobs need."""

    def write(self, node: Any, path: str) -> None:
        """Write the file, with the integrals of an `IntegralsData` or an `OrbitalIntegralsData`."""


def hamiltonian_file(
    format: str, choice: "OutputChoice", system: "System", settings: "Settings", own: "np.ndarray | None"
) -> HamiltonianFile:
    """Check the options, and compute the one-electron part. `own` are the result's orbitals, in the standard order."""
    from aiida_liberi.api.pyscf_bridge import hamiltonian_of
    from aiida_liberi.api.trexio import contents_of
    from aiida_liberi.engine.conventions import Convention
    from aiida_liberi.formats.export import fcidump
    from aiida_liberi.formats.export.integrals import screened_refusal
    from aiida_liberi.formats.matrices import read_matrix

    if settings.omega:
        raise InputError(screened_refusal(format))
    core, orbitals = (None if path is None else read_matrix(path) for path in (choice.core, choice.orbitals))
    if orbitals is None and own is not None:
        orbitals = Convention(system, choice.convention).apply(own, [-2])
    tolerance, convention = settings.tolerance, choice.convention
    parts = tolerance, choice.charge or 0, choice.spin, core, choice.electrons, choice.constant, convention
    if own is None:
        count = system.size if orbitals is None else min(orbitals.shape[-2:], default=0)
        fcidump.require_room(system.size, count if format == "fcidump" else 0)
    if format == "trexio":
        return _Trexio(contents_of(system, orbitals, *parts), tolerance)
    frozen: Any = leading_columns(choice.frozen)
    if frozen is None and choice.frozen is not None:
        frozen = read_matrix(choice.frozen)
    hamiltonian = hamiltonian_of(system, *parts)
    space = fcidump.checked_space(hamiltonian, orbitals, frozen)
    return _Fcidump(hamiltonian, orbitals, frozen, space, tolerance, convention, own is not None)


def leading_columns(frozen: str | None) -> int | None:
    """The value of `--frozen` if it is a number, and None if it is a file or not given."""
    return int(frozen) if frozen is not None and re.fullmatch(r"-?[0-9]{1,9}", frozen) else None


@dataclass(frozen=True, eq=False)
class _Fcidump:
    """`space` is made of `orbitals` and `frozen`. With `direct`, the result is in those orbitals already."""

    hamiltonian: "Hamiltonian"
    orbitals: "np.ndarray | None"
    frozen: Any
    space: "ActiveSpace | None"
    tolerance: float
    convention: str
    direct: bool

    def needed(self) -> float:
        from aiida_liberi.formats.export.fcidump import needed_tolerance

        return (
            self.tolerance if self.direct else needed_tolerance(self.hamiltonian, self.space, self.tolerance)
        )

    def write(self, node: Any, path: str) -> None:
        from aiida_liberi.api.pyscf_bridge.direct import DirectRepulsion
        from aiida_liberi.engine.common.orbitals import side_by_side
        from aiida_liberi.formats.export.fcidump import write_hamiltonian
        from aiida_liberi.formats.export.integrals import export_integrals
        from aiida_liberi.machine.safe_write import replacing

        if not self.direct or self.space is None:
            options = {"hamiltonian": self.hamiltonian, "orbitals": self.orbitals, "frozen": self.frozen}
            with node.open() as file:
                return export_integrals(file, path, None, self.convention, **options)
        columns, known = side_by_side(node.get_orbitals(self.convention)), node.get_integrals(packed=True)
        repulsion = DirectRepulsion(node.get_system(), columns, self.tolerance, self.convention, known=known)
        with replacing(path) as temporary:
            write_hamiltonian(temporary, self.hamiltonian, self.space, repulsion)


@dataclass(frozen=True, eq=False)
class _Trexio:
    contents: "Contents"
    tolerance: float

    def needed(self) -> float:
        return self.tolerance

    def write(self, node: Any, path: str) -> None:
        from aiida_liberi.formats.export import trexio
        from aiida_liberi.machine.safe_write import replacing

        in_orbitals = node.KIND == "orbital_integrals"
        packed = node.get_integrals(packed=True) if in_orbitals else node.get_array(True, trexio.ORDER)
        with replacing(path) as temporary:
            trexio.write(
                temporary, self.contents, packed, node.base.attributes.get("error_estimate"), in_orbitals
            )
