"""Electron-repulsion integrals of numerical atomic orbitals, to a tolerance.

Names are imported on first use, so that importing the package loads neither Numba nor AiiDA.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "AccuracyWarning": "errors",
    "InputError": "errors",
    "InputWarning": "errors",
    "LiberiError": "errors",
    "ResourceError": "errors",
    "Basis": "engine.basis",
    "Shell": "engine.basis",
    "System": "engine.system",
    "load_basis": "formats.orbitals",
    "eri": "api.integrals",
    "jk": "api.jk",
    "exchange": "api.jk",
    "jk_gradient": "api.jk",
    "one_electron": "api.one_electron",
    "overlap": "api.one_electron",
    "Run": "dft.run",
    "read_run": "api.runs",
    "Pseudopotential": "dft.pseudopotential",
    "read_pseudopotential": "api.pseudopotentials",
    "hybrid": "api.hybrid",
    "hubbard": "api.hubbard",
    "Orbital": "api.single",
    "integral": "api.single",
    "read_system": "formats.systems.loading",
    "labels": "engine.conventions",
    "to_pyscf": "api.pyscf_bridge",
    "write_fcidump": "api.pyscf_bridge",
    "write_trexio": "api.trexio",
    "three_center": "api.ri",
    "two_center": "api.ri",
    "DensityFit": "api.ri",
}

__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])
