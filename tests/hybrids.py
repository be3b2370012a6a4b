"""Hybrid results whose bands have a closed form, for the tests of files, nodes and reports. No K is computed."""

import tempfile
from pathlib import Path

import numpy as np

import aiida_liberi as liberi
from aiida_liberi.dft.bands.edges import Edges
from aiida_liberi.dft.matrices.blocks import Blocks
from aiida_liberi.dft.result import Findings, HybridResult, Step
from aiida_liberi.formats.hdf5.runs import write_hybrid

EV = 27.211386245988
SPACING, HOPPING, SPLIT, SHIFT = 4.0, 0.02, 0.1, 0.015
OPTIONS = {"functional": "hse06", "fraction": 0.25, "omega": 0.11, "self_consistent": True, "max_steps": 20}
OPTIONS |= {"tolerance": 1e-4, "grid_step": 0.3}


def closed_form(k, shift=0.0):
    """The two bands of `model`, as (points, 2)."""
    upper = SPLIT + shift + 2 * HOPPING * np.cos(2 * np.pi * np.asarray(k))
    return np.column_stack([-upper, upper])


def on_site(*matrices):
    """A correction within the one atom of `model`, from a 2 × 2 matrix for each spin."""
    return Blocks.of_dense(np.array([2]), np.zeros((1, 3), int), np.array(matrices)[:, None])


def model(periodic=True, spins=1, metal=False, overlap=(1, 1), name="model", element="He", **findings):
    """A chain, or one atom, with two uncoupled orbitals. The hybrid moves them apart by 2 × SHIFT."""
    r = np.linspace(0, 3, 7)
    basis = liberi.Basis([liberi.Shell(0, r, (3 - r) ** n) for n in (1, 2)], name)
    cell, signs = [[SPACING, 0, 0]] if periodic else None, np.diag([-1.0, 1.0])
    system = liberi.System([element], [[0, 0, 0]], {element: basis}, cell=cell)
    cells = np.array([[-1, 0, 0], [0, 0, 0], [1, 0, 0]] if periodic else [[0, 0, 0]])
    home = ~cells.any(axis=1)[:, None, None]
    hamiltonian = [np.where(home, SPLIT, HOPPING) * signs] * spins
    cores = {element: (r, np.exp(-r))} if spins == 2 else {element: None}
    run = liberi.Run(
        system,
        hamiltonian,
        home * np.diag(overlap),
        2 - metal,
        cells,
        "siesta",
        core_densities=cores,
        name=name,
    )

    def edges(shift):
        top = -SPLIT - shift + 2 * HOPPING * (periodic and not metal)
        if metal:
            return Edges(gap=0.0, valence=top, conduction=top, fermi=top, moment=0.0)
        places = {"valence_at": "X", "conduction_at": "X", "direct": True, "direct_gap": -2 * top}
        return Edges(gap=-2 * top, valence=top, conduction=-top, fermi=0.0, moment=0.0, **places)

    values = {
        "options": {**OPTIONS, "kmesh": [8 if periodic else 1, 1, 1], **findings.pop("options", {})},
        "before": edges(0.0),
        "after": edges(SHIFT),
        "gap_error": 1e-4,
        "gap_errors": {"kmesh": 1e-4, "grid_step": 0.0},
        "exact_exchange": -0.5,
        "semilocal_exchange": -0.49,
        "energy_correction": -0.0025,
        "converged": True,
        "steps": [Step(edges(SHIFT).gap, change, 0.0) for change in (0.015, 1e-3, 1e-5)],
        "missing_cores": [],
    }
    correction = on_site(*[SHIFT * signs * overlap] * spins)
    return HybridResult(run, correction, Findings(**values | findings))


def stored_model(**options):
    """`model` as a stored node. It needs the `profile` fixture."""
    from aiida_liberi.data import HybridData

    with tempfile.TemporaryDirectory() as folder:
        write_hybrid(Path(folder) / "result.h5", model(**options))
        return HybridData(Path(folder) / "result.h5").store()
