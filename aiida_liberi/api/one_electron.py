"""The one-electron matrices."""

from typing import Any

from aiida_liberi.api.arguments import prepare
from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.system import System
from aiida_liberi.errors import InputError
from aiida_liberi.formats.conventions import Convention
from aiida_liberi.stages.one_electron import one_electron_matrices


def one_electron(
    system: System, tolerance: float = 1e-6, convention: str = "standard", workers: Any = None
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The overlap, kinetic and nuclear-attraction matrices S, T and V of a molecule.

    V is that of bare point nuclei, so T + V is the core Hamiltonian of an all-electron basis only.
    """
    if isinstance(system, System) and system.periodic:
        raise InputError("one-electron matrices are for molecules: a crystal's attraction needs an Ewald sum")
    chosen, resources = prepare(system, tolerance, None, workers, None)
    order = Convention(system, convention)
    overlap, kinetic, attraction = order.apply(one_electron_matrices(system, chosen, resources), (1, 2))
    return overlap, kinetic, attraction
