"""One crystal in other cells, for tests and benchmarks: skewed, left-handed or larger, in memory or in a file."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from aiida_liberi.dft.bands.filling import Filling
from aiida_liberi.dft.matrices.blocks import Blocks
from aiida_liberi.dft.matrices.pattern import Pattern
from aiida_liberi.dft.matrices.user_arrays import in_convention
from aiida_liberi.dft.run import Run
from aiida_liberi.engine.system import System
from aiida_liberi.formats.runs.openmx.scfout import read_scfout
from aiida_liberi.formats.text.keywords import Keywords
from aiida_liberi.formats.text.source import Source
from tests.formats.runs.writers import f8, i4


def transformed(run, matrix):
    """The same crystal as a `Run` in the cell `matrix @ cell`, for a 3 × 3 matrix of whole numbers.

    The new cell holds |det matrix| copies of the old one's atoms, one copy after the other. The first has not moved.
    """
    matrix = _checked(run.system, matrix)
    shifts = _shifts(matrix)
    system = _system(run.system, matrix, shifts)
    copies = len(shifts)
    atoms = len(run.system.symbols)
    old = run.overlap_blocks.pattern
    # From each copy, a link ends in some new cell, and there in some copy.
    cells, rests = _divided(shifts[:, None] + old.cells, matrix)
    distinct, places = np.unique(np.vstack([shifts, rests.reshape(-1, 3)]), axis=0, return_inverse=True)
    assert len(distinct) == copies
    places = places.ravel()
    reached = np.argsort(places[:copies])[places[copies:]].reshape(copies, -1)
    first = atoms * np.arange(copies)[:, None] + old.first
    second = atoms * reached + old.second
    pattern = Pattern.of(np.tile(old.sizes, copies), first.ravel(), second.ravel(), cells)
    targets = pattern.find(first, second, cells)

    def repeated(matrices):
        blocks = Blocks.zeros(pattern, len(matrices))
        for links in targets:
            blocks.add_moved(matrices, links, np.ones(len(links)))
        return blocks

    known = run.ingredients
    ingredients = replace(
        known,
        density=None if known.density is None else repeated(known.density.on(old)),
        entropy_term=None if known.entropy_term is None else copies * known.entropy_term,
        sampling=_sampling(known.sampling, matrix, system),
    )
    moment = None if run.filling.moment is None else copies * run.filling.moment
    cores = {label: None if core is None else (core.r, core.f) for label, core in run.core_densities.items()}
    return Run.of_blocks(
        system,
        repeated(run.hamiltonian_blocks),
        repeated(run.overlap_blocks),
        Filling(copies * run.electrons, run.filling.temperature, moment, run.spin),
        run.convention,
        core_densities=cores,
        name=run.name,
        ingredients=ingredients,
    )


def _sampling(sampling, matrix, system):
    """The same k points in the new zone, or None if a new point would stand for old ones that the run did not have."""
    if sampling is None:
        return None

    def count(points):
        steps = np.rint(np.vstack([points, -points]) * 10**4).astype(np.int64) % 10**4
        return len(np.unique(steps, axis=0))

    points = sampling.points @ matrix.T
    if count(sampling.points) != count(points) * round(abs(np.linalg.det(matrix))):
        return None
    return replace(sampling, points=points).reduced_for(system)


def write_scfout(path, run, original):
    """Write a crystal's run as OpenMX's ``.scfout``, which `read_run` reads with the `basis_dir` of the `original`.

    `original` is the ``.scfout`` that the run was made from, which names the orbitals, the pseudopotentials, the
    functional and the U. The file names no k mesh. The position operator, which we do not read, holds zeros, and so
    does the density matrix of a run that has none.
    """
    source = read_scfout(Path(original))
    system = run.system
    pattern = run.overlap_blocks.pattern
    cells, images = np.unique(pattern.cells, axis=0, return_inverse=True)
    vectors = [*system.cell, *2 * np.pi * np.linalg.pinv(system.cell).T, *system.positions]
    lines = _input_lines(system, source.echo)
    with open(path, "wb") as file:
        # Version 0, which has three matrices of the position and a density for each spin after H and S.
        file.write(i4(len(system.symbols), run.spins - 1, 0, 0, 0, len(cells) - 1))
        file.write(f8(np.insert(cells @ system.cell, 0, 0, 1)) + i4(np.insert(cells, 0, 0, 1)))
        file.write(i4(pattern.sizes, np.diff(pattern.rows) - 1, pattern.second + 1, images))
        file.write(f8(np.insert(vectors, 0, 0, 1)))
        for matrices in (run.hamiltonian_blocks, run.overlap_blocks):
            file.write(in_convention(matrices, run.order).values.astype("<f8", copy=False).data)
        file.seek(8 * pattern.elements * 3, 1)
        if (density := run.ingredients.density) is None:
            file.seek(8 * pattern.elements * run.spins, 1)
        else:
            file.write(in_convention(density.on(pattern), run.order).values.astype("<f8", copy=False).data)
        file.write(i4(3) + f8(0, source.kelvin, np.zeros(6), run.electrons, 0))
        file.write(i4(len(lines)) + b"".join(f"{line}\n".encode().ljust(256, b"\0") for line in lines))
    return path


def _input_lines(system, echo):
    """An input with the species of another one's `echo`. The positions that count are those among the matrices."""
    keys = Keywords(Source("the original", echo), first_counts=True)
    atoms = zip(system.symbols, system.positions, strict=True)
    return [
        *(" ".join(keys[key].words) for key in ("scf.XcType", "scf.Hubbard.U") if key in keys),
        *_copied_block(keys, "Definition.of.Atomic.Species"),
        *_copied_block(keys, "Hubbard.U.values"),
        "Atoms.SpeciesAndCoordinates.Unit AU",
        "<Atoms.SpeciesAndCoordinates",
        *(f"{n} {label} {x} {y} {z}" for n, (label, (x, y, z)) in enumerate(atoms, 1)),
        "Atoms.SpeciesAndCoordinates>",
    ]


def _copied_block(keys, name):
    if f"<{name}" not in keys:
        return []
    return [f"<{name}", *(" ".join(line.words) for line in keys.block(name)), f"{name}>"]


def _checked(system, matrix):
    matrix = np.asarray(matrix)
    if matrix.shape != (3, 3) or (matrix != matrix.round()).any() or abs(np.linalg.det(matrix)) < 0.5:
        raise ValueError("the matrix must be 3 × 3, of whole numbers, and have an inverse")
    change = matrix - np.eye(3)
    finite = ~np.array(system.pbc)
    if not system.periodic or change[finite].any() or change[:, finite].any():
        raise ValueError("the matrix may change only the periodic directions of a crystal")
    return matrix.astype(np.int64)


def _divided(translations, matrix):
    """Old translations as `cells @ matrix + rests`, with each rest inside the new cell. It is exact."""
    determinant = round(np.linalg.det(matrix))
    adjugate = np.rint(determinant * np.linalg.inv(matrix)).astype(np.int64)
    cells = translations @ adjugate // determinant
    return cells, translations - cells @ matrix


def _shifts(matrix):
    """The old translations that lie inside the new cell, with zero first."""
    found = np.zeros((1, 3), np.int64)
    while len(found) < round(abs(np.linalg.det(matrix))):
        steps = found[:, None] + np.eye(3, dtype=np.int64)
        found = np.unique(np.vstack([found, _divided(steps.reshape(-1, 3), matrix)[1]]), axis=0)
    return found[np.argsort(found.any(axis=1), kind="stable")]


def _system(system, matrix, shifts):
    atoms = len(system.symbols)
    return System(
        system.symbols * len(shifts),
        ((shifts @ system.cell)[:, None] + system.positions).reshape(-1, 3),
        system.bases,
        cell=matrix @ system.cell,
        pbc=system.pbc,
        ghosts=[copy * atoms + ghost for copy in range(len(shifts)) for ghost in system.ghosts],
        elements=dict(zip(system.symbols, system.elements, strict=True)),
    )
