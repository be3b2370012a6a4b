"""Turn the `auxiliary` argument of a call or a job into a basis for each species."""

from collections.abc import Mapping

from aiida_liberi.engine.basis import Basis
from aiida_liberi.engine.lattice import require_molecule
from aiida_liberi.engine.ri.automatic import automatic_basis
from aiida_liberi.engine.system import System
from aiida_liberi.errors import InputError
from aiida_liberi.formats.orbitals import load_basis
from aiida_liberi.machine.blas import one_blas_thread
from aiida_liberi.machine.capacity import require_memory

Auxiliary = Mapping[str, Basis] | str


def auxiliary_size(system: System, bases: Mapping[str, Basis]) -> int:
    """The number of auxiliary functions. Raises `ResourceError` if their metric would not fit in memory."""
    size = sum(bases[symbol].size for symbol in system.symbols)
    require_memory(16 * size**2, "the metric", "use a smaller auxiliary basis")
    return size


def auxiliary_bases(system: System, auxiliary: Auxiliary, threshold: float) -> dict[str, Basis]:
    """The auxiliary basis of each species, from "auto", a set's name, or a mapping by species or element."""
    require_molecule(system)
    elements = dict(zip(system.symbols, system.elements, strict=True))
    if isinstance(auxiliary, str):
        if auxiliary.lower() == "auto":
            with one_blas_thread():
                return {label: automatic_basis(basis, threshold) for label, basis in system.bases.items()}
        if unknown := [label for label, element in elements.items() if element == "X"]:
            raise InputError(
                f"the auxiliary set {auxiliary} needs elements, but the species {unknown[0]} has none"
            )
        return {label: load_basis(auxiliary, element=element) for label, element in elements.items()}
    if not isinstance(auxiliary, Mapping):
        raise InputError(
            "auxiliary must be 'auto', the name of a set, or a Basis for each element, "
            f"not {type(auxiliary).__name__}"
        )
    bases = {}
    for label, element in elements.items():
        if label not in auxiliary and element not in auxiliary:
            given = ", ".join(map(str, auxiliary)) or "nothing"
            raise InputError(f"no auxiliary basis for {label}: there is one only for {given}")
        bases[label] = auxiliary[label if label in auxiliary else element]
        if not isinstance(bases[label], Basis):
            raise InputError(f"the auxiliary basis for {label} must be a Basis, such as load_basis returns")
    return bases
