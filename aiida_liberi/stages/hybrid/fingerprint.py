"""A hash of all that decides a hybrid's steps, so that a checkpoint is used only by its own calculation."""

import hashlib
import json
from collections.abc import Iterator
from dataclasses import asdict

import numpy as np

from aiida_liberi import __version__
from aiida_liberi.dft.matrices.blocks import Blocks
from aiida_liberi.dft.run import Run
from aiida_liberi.engine.basis import Shell
from aiida_liberi.engine.lattice import lattice_vectors
from aiida_liberi.stages.hybrid.options import HybridPlan


def fingerprint_of(run: Run, plan: HybridPlan) -> str:
    """The hash of a plan, but for its `max_steps`, and of a run with its ingredients."""
    digest = hashlib.sha256()
    for part in _parts(run, plan):
        is_array = isinstance(part, np.ndarray)
        digest.update(np.asarray(part).tobytes() if is_array else json.dumps(part, default=str).encode())
    return digest.hexdigest()


def _parts(run: Run, plan: HybridPlan) -> Iterator[object]:
    system = run.system
    known = run.ingredients
    yield __version__
    yield {name: value for name, value in plan.to_dict().items() if name != "max_steps"}
    yield [(symbol, system.bases[symbol].digest) for symbol in system.symbols]
    yield [system.ghosts, asdict(run.filling), known.functional, known.entropy_term]
    yield from (system.positions, lattice_vectors(system))
    for matrices in (run.hamiltonian_blocks, run.overlap_blocks, known.density):
        yield from _of_blocks(matrices)
    for label, core in sorted(run.core_densities.items()):
        if core is not None:
            yield from (label, core.r, core.f)
    for shell in known.hubbard:
        orbital = shell.orbital
        yield [shell.species, shell.u]
        yield from (orbital.l, orbital.r, orbital.f) if isinstance(orbital, Shell) else (orbital,)
    if sampling := known.sampling:
        yield from (sampling.points, sampling.weights, sampling.smearing, sampling.symmetrised)


def _of_blocks(matrices: Blocks | None) -> tuple[np.ndarray, ...]:
    if matrices is None:
        return ()
    pattern = matrices.pattern
    return pattern.first, pattern.second, pattern.cells, matrices.values
