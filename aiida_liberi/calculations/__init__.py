"""One CalcJob and its parser for each stage."""

from aiida_liberi.calculations.build_overlaps import BuildOverlapsCalculation
from aiida_liberi.calculations.code import local_code
from aiida_liberi.calculations.hybrid import HybridCalculation
from aiida_liberi.calculations.integrate import IntegrateCalculation
from aiida_liberi.calculations.labels import port_name
from aiida_liberi.calculations.transform_orbitals import TransformOrbitalsCalculation

__all__ = [
    "BuildOverlapsCalculation",
    "HybridCalculation",
    "IntegrateCalculation",
    "TransformOrbitalsCalculation",
    "local_code",
    "port_name",
]
