"""Read a file of integrals, a block at a time."""

import heapq
import os
import shutil
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from functools import cached_property
from numbers import Integral
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.conventions import Convention
from aiida_liberi.engine.results import array_shape
from aiida_liberi.engine.system import System
from aiida_liberi.errors import CorruptFileError, InputError
from aiida_liberi.formats.hdf5.container import File, get_array, get_json, guarded, name_of, open_file
from aiida_liberi.formats.hdf5.inputs import get_system
from aiida_liberi.formats.hdf5.integrals_writer import DERIVATIVES, block_checksum
from aiida_liberi.formats.hdf5.permutations import IMAGES, images_of, unique_in_block
from aiida_liberi.machine.capacity import require_memory

Atoms = tuple[int, ...]

_BATCH = 2**21


class IntegralsFile:
    """The integrals in a file. Every block that is read is checked; a block that was screened out is zero.

    In a crystal, `cells` holds the lattice vectors of the second, third and fourth orbital, as 3 × 3 whole numbers.
    A partial set gives only its `chosen` blocks, one at a time.
    """

    def __init__(self, source: File) -> None:
        self._source, self._file = source, open_file(source, "integrals")
        with guarded(source):
            finished = "report" in self._file
        if not finished:
            self.close()
            raise CorruptFileError(
                f"{name_of(source)} is unfinished: its job was stopped. Run it again to resume"
            )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Close the file."""
        self._file.close()

    @cached_property
    def system(self) -> System:
        """The atoms and their bases."""
        with guarded(self._source):
            return get_system(self._file["system"])

    @cached_property
    def report(self) -> dict[str, Any]:
        """The error estimate, the counts and the settings with which the integrals were computed."""
        with guarded(self._source):
            return get_json(self._file, "report")

    @cached_property
    def has_derivatives(self) -> bool:
        """Whether the derivatives were stored."""
        with guarded(self._source):
            return get_json(self._file, "metadata")["derivatives"]

    @cached_property
    def chosen(self) -> IntArray | None:
        """The blocks of a partial set, as rows of four atoms and nine numbers of cells. None for a whole set."""
        with guarded(self._source):
            return get_array(self._file, "chosen") if "chosen" in self._file else None

    @property
    def is_partial(self) -> bool:
        """Whether only some blocks were computed."""
        return self.chosen is not None

    def require_whole(self) -> None:
        """Raise `InputError` for a partial set."""
        if self.chosen is not None:
            raise InputError(
                f"this is a partial set, of {len(self.chosen)} chosen blocks: read them one at a time, "
                "or compute the whole set"
            )

    def value(self, i: int, j: int, k: int, l: int, cells: ArrayLike | None = None) -> float:
        """The integral (ij|kl) in hartree. Only its block is read."""
        offsets, functions = self.system.offsets, _checked((i, j, k, l), self.system.size, "function")
        atoms = np.searchsorted(offsets, functions, side="right") - 1
        return float(self._find(atoms.tolist(), cells, False)[tuple(functions - offsets[atoms])])

    def block(self, a: int, b: int, c: int, d: int, cells: ArrayLike | None = None) -> FloatArray:
        """The integrals of the functions of four atoms, with shape (n_a, n_b, n_c, n_d)."""
        return self._find((a, b, c, d), cells, False)

    def gradient_block(self, a: int, b: int, c: int, d: int, cells: ArrayLike | None = None) -> FloatArray:
        """The derivatives of a block with respect to its four centres, with shape (4, 3, n_a, n_b, n_c, n_d)."""
        self._require_derivatives()
        return self._find((a, b, c, d), cells, True)

    def blocks(self, derivatives: bool = False) -> Iterator[tuple[Atoms, IntArray, FloatArray]]:
        """The atoms, cells and values (or derivatives) of each stored block: one of each eight equal ones."""
        self.require_whole()
        if derivatives:
            self._require_derivatives()
        for first, values, gradients in self._batches():
            for n, (own, slopes) in enumerate(zip(values, gradients, strict=True), first):
                atoms, cells = self._address(self._quartets[n])
                shape = self._shape(atoms)
                yield atoms, cells, slopes.reshape(4, 3, *shape) if derivatives else own.reshape(shape)

    def largest(self, count: int) -> list[tuple[float, tuple[int, ...], IntArray]]:
        """The value, indices and cells of the largest integrals, each once. Only their blocks are read."""
        self.require_whole()
        _checked((count,), 2**62, "count")
        with guarded(self._source):
            peaks = self._file["peaks"][()]
        best: list[tuple[float, int, int, float]] = []
        for n in np.argsort(-peaks, kind="stable").tolist():
            if len(best) == count and (not best or peaks[n] <= best[0][0]):
                break
            values = self._read(n, n + 1)[0][0]
            unique = np.flatnonzero(unique_in_block(*self._atoms_cells_shape(n)))
            for at in unique[np.argsort(-np.abs(values[unique]), kind="stable")[:count]].tolist():
                push = heapq.heappush if len(best) < count else heapq.heappushpop
                push(best, (abs(values[at]), -n, -at, float(values[at])))
        found = []
        for _, n, at, value in sorted(best, reverse=True):
            atoms, cells, shape = self._atoms_cells_shape(-n)
            indices = self.system.offsets[list(atoms)] + np.unravel_index(-at, shape)
            found.append((value, tuple(indices.tolist()), cells))
        return found

    def array(
        self, packed: bool = False, out: FloatArray | None = None, convention: str = "standard"
    ) -> FloatArray:
        """All integrals of a molecule, as `eri` gives them. `out` must start as zeros, and may be a memory map."""
        from aiida_liberi.engine.quartets.scatter import Scatter  # loads Numba

        self.require_whole()
        shape, order = array_shape(self.system, packed), Convention(self.system, convention)
        if out is None:
            require_memory(8 * int(np.prod(shape, dtype=object)))
            out = np.zeros(shape)
        if out.shape != shape or out.dtype != float or not out.flags.c_contiguous:
            raise InputError(f"out must be a contiguous float array of shape {shape}")
        scatter = Scatter(self.system, out, order.order, order.signs)
        for first, values, _ in self._batches():
            quartets = self._quartets[first : first + len(values), :2]
            scatter(self._pairs[quartets, :2].reshape(-1, 4), np.concatenate(values))
        return out

    def verify(self) -> None:
        """Read the whole file, and raise `CorruptFileError` if any checksum does not match."""
        with guarded(self._source):
            get_array(self._file, "index"), get_array(self._file, "index_start")
        _ = self.system, self.report, self._pairs, self._quartets, self.chosen
        for _batch in self._batches():
            pass

    def copy_to(self, path: str | os.PathLike) -> None:
        """Check the file, and copy it byte for byte."""
        self.verify()
        if isinstance(self._source, str | os.PathLike):
            shutil.copyfile(self._source, path)
            return
        self._source.seek(0)
        with open(path, "wb") as target:
            shutil.copyfileobj(self._source, target)

    @cached_property
    def _pairs(self) -> IntArray:
        with guarded(self._source):
            return get_array(self._file, "pairs")

    @cached_property
    def _quartets(self) -> IntArray:
        with guarded(self._source):
            return get_array(self._file, "quartets")

    def _require_derivatives(self) -> None:
        if not self.has_derivatives:
            raise InputError("these integrals were stored without derivatives: run again with --derivatives")

    def _shape(self, atoms: Sequence[int]) -> tuple[int, ...]:
        return tuple(self.system.bases[self.system.symbols[atom]].size for atom in atoms)

    def _address(self, quartet: IntArray) -> tuple[Atoms, IntArray]:
        """The four atoms and the (3, 3) cells of a row (bra pair, ket pair, cell) of `quartets`."""
        bra, ket = self._pairs[quartet[:2]]
        return (*bra[:2].tolist(), *ket[:2].tolist()), np.array([bra[2:], quartet[2:], quartet[2:] + ket[2:]])

    def _atoms_cells_shape(self, n: int) -> tuple[Atoms, IntArray, tuple[int, ...]]:
        atoms, cells = self._address(self._quartets[n])
        return atoms, cells, self._shape(atoms)

    def _read(self, first: int, last: int) -> tuple[list[FloatArray], list[FloatArray]]:
        """The blocks from `first` to before `last`, and their derivatives, as checked flat arrays."""
        width = DERIVATIVES * self.has_derivatives
        with guarded(self._source):
            starts = self._file["starts"][first : last + 1]
            cuts = starts[1:-1] - starts[0]
            values = np.split(self._file["values"][starts[0] : starts[-1]], cuts)
            gradients = np.split(
                self._file["gradients"][width * starts[0] : width * starts[-1]], width * cuts
            )
            if list(map(block_checksum, values, gradients)) != self._file["checksums"][first:last].tolist():
                raise ValueError(f"a checksum of the blocks {first} to {last - 1} does not match")
        return values, gradients

    def _batches(self) -> Iterator[tuple[int, list[FloatArray], list[FloatArray]]]:
        """All blocks, about `_BATCH` numbers at a time: the first one's number, the values and the derivatives."""
        with guarded(self._source):
            starts = get_array(self._file, "starts")[:-1]
        firsts = np.flatnonzero(
            np.diff(starts * (1 + DERIVATIVES * self.has_derivatives) // _BATCH, prepend=-1)
        )
        for first, last in zip(firsts.tolist(), [*firsts[1:].tolist(), len(starts)], strict=False):
            yield first, *self._read(first, last)

    def _find(self, atoms: Sequence[int], cells: ArrayLike | None, derivatives: bool) -> FloatArray:
        """A block or its derivatives, transposed from whichever of its eight equal forms is stored."""
        four, places = _checked(atoms, len(self.system.symbols), "atom"), self._checked_cells(cells)
        for image in IMAGES:
            order = list(image)
            n = self._block_number(four[order], places[order] - places[order[0]])
            if n is not None:
                values, gradients = self._read(n, n + 1)
                shape, back = self._shape(four[order].tolist()), np.argsort(order)
                if derivatives:
                    return gradients[0].reshape(4, 3, *shape)[back].transpose(0, 1, *(back + 2))
                return values[0].reshape(shape).transpose(back)
        if self.chosen is not None and set(images_of(np.append(four, places[1:]))).isdisjoint(
            map(tuple, self.chosen.tolist())
        ):
            raise InputError(
                f"this is a partial set: the block of the atoms {four.tolist()} was not computed"
            )
        return np.zeros((4, 3) * derivatives + self._shape(atoms))

    def _checked_cells(self, cells: ArrayLike | None) -> IntArray:
        given = np.zeros((3, 3), int) if cells is None else np.asarray(cells)
        if (
            given.shape != (3, 3)
            or given.dtype.kind not in "iu"
            or (given * ~np.array(self.system.pbc)).any()
        ):
            raise InputError(
                "cells must be 3 × 3 whole numbers, and zero along the directions that are not periodic"
            )
        return np.vstack([np.zeros(3, int), given])

    def _block_number(self, atoms: IntArray, cells: IntArray) -> int | None:
        """The number of the block that is stored with exactly this order of atoms, or None."""
        wanted = np.column_stack([atoms.reshape(2, 2), cells[1::2] - cells[::2]])
        bra, ket = (np.flatnonzero((self._pairs == row).all(axis=1)) for row in wanted)
        if not (len(bra) and len(ket)) or bra[0] < ket[0]:
            return None
        key = [int(ket[0]), *cells[2].tolist()]
        with guarded(self._source):
            first, last = self._file["index_start"][bra[0] : bra[0] + 2]
            rows = self._file["index"][first:last]
            at = bisect_left(rows, key, key=lambda row: row[:4].tolist())
            if at == len(rows) or rows[at, :4].tolist() != key:
                return None
            if self._file["quartets"][rows[at, 4]].tolist() != [bra[0], *key]:
                raise ValueError("its index does not match its blocks")
        return int(rows[at, 4])


def _checked(indices: Sequence[int], count: int, noun: str) -> IntArray:
    for index in indices:
        if not isinstance(index, Integral) or not 0 <= index < count:
            raise InputError(f"there is no {noun} {index!r}: it must be a whole number from 0 to {count - 1}")
    return np.array(indices, dtype=np.int64)
