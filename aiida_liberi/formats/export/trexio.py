"""TREXIO, the HDF5 format in which quantum Monte Carlo and selected-CI codes exchange orbitals and integrals.

Its specification is ``trex.org`` at github.com/TREX-CoE/trexio. A function there is N' S_lm(r) N u(r)/rⁿ, with the
solid harmonic S_lm = √(4π/(2l + 1)) r^l Y_lm. We write u = r f, n = l + 1, N = 1 and N' = √((2l + 1)/4π).
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from aiida_liberi import __version__
from aiida_liberi.engine.basis import Shell
from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.common.orbitals import side_by_side
from aiida_liberi.engine.system import System
from aiida_liberi.errors import InputError, LiberiError

FORMAT_VERSION = 1
ORDER = "wannier90"  # the convention with TREXIO's order and signs: m = 0, 1, -1, 2, -2…, all positive

_LOG_STEP, _FIRST_RADIUS = 0.002, 1e-6  # of the logarithmic grids, which hold a smooth table to about 1e-10
_BATCH = 2**20  # integrals that are written at a time
_NEGLIGIBLE = 1e-14


@dataclass(frozen=True, eq=False)
class Contents:
    """All that a TREXIO file holds but the repulsion integrals, in the convention `ORDER`.

    Attributes
    ----------
    matrices
        One-electron matrices by TREXIO's names: ``overlap``, ``kinetic``, ``potential_n_e``, ``core_hamiltonian``.
    occupied, constant
        The numbers of electrons of each spin and the repulsion of the nuclei, where they are known.
    orbitals
        Columns as (n, m) or (2, n, m), if there are any.
    """

    system: System
    matrices: dict[str, FloatArray]
    occupied: tuple[int, int] | None
    constant: float | None
    orbitals: FloatArray | None


def library() -> Any:
    """The module `trexio`, or an error that says how to get it."""
    try:
        import trexio
    except ImportError:
        raise InputError("TREXIO files need the library trexio: pip install 'aiida-liberi[trexio]'") from None
    return trexio


def write(
    path: Path, contents: Contents, packed: FloatArray, error: float, in_orbitals: bool = False
) -> None:
    """Write a new file. `packed` is the ``s8`` vector of the basis or, `in_orbitals`, of the orbitals."""
    trexio, fields = library(), _fields(contents, error)
    name, count = ("mo", fields["mo_num"]) if in_orbitals else ("ao", contents.system.size)
    try:
        with trexio.File(str(path), "w", trexio.TREXIO_HDF5) as file:
            for field, value in fields.items():
                getattr(trexio, f"write_{field}")(file, value)
            written = 0
            for indices, values in _sparse(packed, count):
                getattr(trexio, f"write_{name}_2e_int_eri")(file, written, len(values), indices, values)
                written += len(values)
    except trexio.Error as failure:
        raise LiberiError(f"the library trexio could not write the file: {failure}") from None


def _fields(contents: Contents, error: float) -> dict[str, Any]:
    """The dense fields by their names. Each dimension comes before the arrays that have it."""
    system, matrices = contents.system, contents.matrices
    fields: dict[str, Any] = {
        "metadata_code_num": 1,
        "metadata_code": [f"aiida-liberi {__version__}"],
        "metadata_description": f"format_version = {FORMAT_VERSION}; error estimate of the integrals = {error:.1e}",
        "nucleus_num": len(system.symbols),
        "nucleus_charge": system.charges,
        "nucleus_coord": system.positions,
        "nucleus_label": list(system.elements),
        "pbc_periodic": 0,
    }
    if contents.constant is not None:
        fields["nucleus_repulsion"] = contents.constant
    if contents.occupied is not None:
        fields |= dict(zip(("electron_up_num", "electron_dn_num"), contents.occupied, strict=True))
    fields |= _basis_fields(system) | {f"ao_1e_int_{name}": matrix for name, matrix in matrices.items()}
    if contents.orbitals is not None:
        columns = side_by_side(contents.orbitals)
        fields |= {"mo_num": columns.shape[1], "mo_coefficient": np.ascontiguousarray(columns.T)}
        fields["mo_spin"] = np.arange(columns.shape[1]) // contents.orbitals.shape[-1]
        fields |= {f"mo_1e_int_{name}": columns.T @ matrix @ columns for name, matrix in matrices.items()}
    return fields


def _basis_fields(system: System) -> dict[str, Any]:
    """The groups basis and ao. The atoms of one species share their tables."""
    ordered = {label: sorted(basis, key=lambda shell: shell.l) for label, basis in system.bases.items()}
    tables = {shell: _table(shell) for shells in ordered.values() for shell in shells}
    sizes = {shell: len(radii) for shell, (radii, _) in tables.items()}
    starts = dict(zip(sizes, np.cumsum([0, *sizes.values()]).tolist(), strict=False))
    atoms, shells = zip(
        *((atom, shell) for atom, label in enumerate(system.symbols) for shell in ordered[label]), strict=True
    )
    momenta = np.array([shell.l for shell in shells])
    splines = np.concatenate([spline for _, spline in tables.values()], axis=1)
    fields = {
        "basis_type": "Numerical",
        "basis_shell_num": len(shells),
        "basis_nao_grid_num": sum(sizes.values()),
        "basis_interp_coeff_cnt": 4,
        "basis_interpolator_kind": "Polynomial",
        "basis_nucleus_index": list(atoms),
        "basis_shell_ang_mom": momenta,
        "basis_shell_factor": np.ones(len(shells)),
        "basis_r_power": momenta + 1,
        "basis_nao_grid_start": [starts[shell] for shell in shells],
        "basis_nao_grid_size": [sizes[shell] for shell in shells],
        "basis_nao_grid_radius": np.concatenate([radii for radii, _ in tables.values()]),
        "ao_cartesian": 0,
        "ao_num": system.size,
        "ao_shell": np.repeat(np.arange(len(shells)), 2 * momenta + 1),
        "ao_normalization": np.repeat(np.sqrt((2 * momenta + 1) / (4 * np.pi)), 2 * momenta + 1),
    }
    for name, spline in zip(("phi", "grad", "lap"), splines, strict=True):
        fields |= {f"basis_nao_grid_{name}": spline[:, 0].copy(), f"basis_interpolator_{name}": spline}
    return fields


def _table(shell: Shell) -> tuple[FloatArray, FloatArray]:
    """A logarithmic grid that ends at the cut-off, and cubic splines in its index as [u, u' or u'', point, power]."""
    from scipy.interpolate import CubicSpline

    first = min(_FIRST_RADIUS, shell.r[shell.r > 0][0])
    r = shell.cutoff * np.exp(
        _LOG_STEP * np.arange(-math.ceil(math.log(shell.cutoff / first) / _LOG_STEP), 1)
    )
    f, slope, curvature = (shell(r, order) for order in range(3))
    values = np.array([r * f, f + r * slope, 2 * slope + r * curvature])
    splines = np.zeros((3, len(r), 4))
    splines[:, :-1] = CubicSpline(np.arange(len(r)), values.T).c[::-1].T
    return r, splines


def _sparse(packed: FloatArray, count: int) -> Iterator[tuple[IntArray, FloatArray]]:
    """Batches of indices and values, with one of each eight equal integrals. (ij|kl) is TREXIO's ⟨ik|jl⟩."""
    i, j = np.tril_indices(count)
    firsts = np.cumsum(np.arange(len(i)))
    for start in range(0, len(packed), _BATCH):
        places = start + np.flatnonzero(np.abs(packed[start : start + _BATCH]) > _NEGLIGIBLE)
        bra = np.searchsorted(firsts, places, side="right") - 1
        ket = places - firsts[bra]
        if len(places):
            yield np.column_stack([i[bra], i[ket], j[bra], j[ket]]), packed[places]
