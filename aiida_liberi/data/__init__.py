"""AiiDA data nodes, and queries over them."""

from aiida_liberi.data.arrays import ContractionData, DensityData, FactorData
from aiida_liberi.data.basis import BasisData
from aiida_liberi.data.integrals import IntegralsData
from aiida_liberi.data.intermediates import OverlapsData, TransformsData
from aiida_liberi.data.orbitals import OrbitalIntegralsData, OrbitalsData
from aiida_liberi.data.query import Query, find_integrals
from aiida_liberi.data.runs import HybridData, RunData
from aiida_liberi.data.structure import structure_of

__all__ = [
    "BasisData",
    "ContractionData",
    "DensityData",
    "FactorData",
    "HybridData",
    "IntegralsData",
    "OrbitalIntegralsData",
    "OrbitalsData",
    "OverlapsData",
    "Query",
    "RunData",
    "TransformsData",
    "find_integrals",
    "structure_of",
]
