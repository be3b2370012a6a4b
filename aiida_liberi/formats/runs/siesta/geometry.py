"""The atoms that a SIESTA matrix file belongs to. No one version of the files holds all that is needed."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.errors import InputError
from aiida_liberi.formats.runs.siesta.matrices import SiestaMatrices
from aiida_liberi.formats.runs.sparse import MAX_TRANSLATION
from aiida_liberi.formats.structures import siesta
from aiida_liberi.formats.structures.fdf import Fdf
from aiida_liberi.formats.structures.siesta_saved import NumberedAtoms, by_element, read_xv
from aiida_liberi.formats.structures.structure import Species, Structure
from aiida_liberi.formats.text.source import Source

_SINGLE_PRECISION = 5e-5  # bohr: how well the vectors of version 0 are known


def geometry_of(
    path: Path, content: SiestaMatrices, fdf: Fdf | None, xv: Path | None
) -> tuple[Structure, SiestaMatrices]:
    """The structure, and the content with its lattice translations filled in.

    What the matrix file lacks comes from the ``.XV`` file or else from the input: the species for ``.TSHS``,
    and a first guess of the geometry for version 0 of ``.HSX``.
    """
    if content.positions is None:
        content = _with_geometry(path, content, _listed_atoms(path, content, fdf, xv))
    elif content.cells is None:
        content = _with_geometry(path, content, NumberedAtoms([], content.positions, content.cell))
    assert content.positions is not None
    if content.labels:
        known = siesta.species_of(fdf)[0] if fdf else {}
        species = {
            label: known.get(label, Species(None, valence == 0, siesta.ion_files(label)))
            for label, valence in zip(content.labels, content.valences, strict=True)
        }
        symbols = [content.labels[index] for index in content.species]
        return Structure(str(path), symbols, content.positions, species, content.cell), content
    atoms = replace(_listed_atoms(path, content, fdf, xv), positions=content.positions, cell=content.cell)
    if fdf:
        return siesta.labelled(str(path), atoms, fdf), content
    structure = by_element(str(path), atoms)
    if len(structure.species) < len(set(atoms.numbers)):
        raise InputError(
            f"{path}: two species have one element, so the .fdf input is needed for their labels"
        )
    species = {
        label: replace(kind, files=siesta.ion_files(label)) for label, kind in structure.species.items()
    }
    return replace(structure, species=species), content


def _listed_atoms(path: Path, content: SiestaMatrices, fdf: Fdf | None, xv: Path | None) -> NumberedAtoms:
    if xv is not None:
        atoms, origin = read_xv(Source.read(xv)), str(xv)
    elif fdf is not None:
        atoms, origin = siesta.starting_atoms(fdf)[0], fdf.source.name
    elif content.atomic_numbers and content.positions is not None:
        return NumberedAtoms(content.atomic_numbers, content.positions, content.cell, content.atomic_numbers)
    else:
        lacks = "geometry" if content.positions is None else "species"
        raise InputError(f"{path}: the file holds no {lacks}, so the run's .XV or .fdf must be next to it")
    if len(atoms.numbers) != len(content.sizes):
        raise InputError(f"{path} has {len(content.sizes)} atoms, but {origin} has {len(atoms.numbers)}")
    return atoms


def _with_geometry(path: Path, content: SiestaMatrices, guess: NumberedAtoms) -> SiestaMatrices:
    """Version 0 with T for each element, and with the geometry that its vectors d = r_b - r_a + T·cell imply.

    After a relaxation or dynamics the saved geometry may be a step ahead, and is then corrected.
    """
    assert content.vectors is not None
    cell = np.zeros((3, 3)) if guess.cell is None else guess.cell
    owners = np.repeat(np.arange(len(content.sizes)), content.sizes)
    first, second = owners[content.rows], owners[content.columns]
    vectors = content.vectors.astype(float)
    sound = all((np.abs(values) < 1e7).all() for values in (vectors, cell, guess.positions))
    steps = (
        (vectors - guess.positions[second] + guess.positions[first]) @ np.linalg.pinv(cell) if sound else None
    )
    if steps is None or not len(steps) or np.abs(steps).max() > MAX_TRANSLATION:
        raise InputError(f"{path}: the file is damaged: its vectors between atoms fit no lattice")
    translations = np.rint(steps).astype(np.int64)
    codes = (translations + MAX_TRANSLATION) @ (2 * MAX_TRANSLATION + 1) ** np.arange(3)
    _, examples, images = np.unique(codes, return_index=True, return_inverse=True)
    _, links = np.unique((images * len(owners) + first) * len(owners) + second, return_index=True)
    fitted = _fitted(
        np.vstack([guess.positions, cell]), first[links], second[links], translations[links], vectors[links]
    )
    if fitted is None:
        raise InputError(
            f"{path}: its vectors between atoms do not fit the geometry of the .XV or .fdf next to it"
        )
    cells = translations[examples] * (not content.folded)
    return replace(
        content,
        cells=cells,
        images=images,
        positions=fitted[:-3],
        cell=None if guess.cell is None else fitted[-3:],
    )


def _fitted(
    guess: FloatArray, first: IntArray, second: IntArray, translations: IntArray, vectors: FloatArray
) -> FloatArray | None:
    """The positions and then the lattice vectors, as near `guess` as gives the vectors. None if none do."""
    from scipy import sparse
    from scipy.sparse.linalg import lsqr

    atoms = sparse.identity(len(guess) - 3, format="csr")
    design = sparse.hstack([atoms[second] - atoms[first], sparse.csr_matrix(translations)], format="csr")
    misfit = vectors - design @ guess
    if np.abs(misfit).max() < _SINGLE_PRECISION:
        return guess
    change = np.column_stack(
        [lsqr(design, column, atol=1e-12, btol=1e-12, iter_lim=10_000)[0] for column in misfit.T]
    )
    return guess + change if np.abs(misfit - design @ change).max() < _SINGLE_PRECISION else None
