"""ABACUS's sparse text files of H(R) and S(R), in the layout up to version 3.10 and in the later one."""

import codecs
import re
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.errors import InputError
from aiida_liberi.formats.runs.assembly import SPINORS, refuse
from aiida_liberi.formats.runs.binary import MAX_FUNCTIONS
from aiida_liberi.formats.runs.files import Bytes, read_large
from aiida_liberi.formats.runs.sparse import MAX_TRANSLATION, Elements
from aiida_liberi.formats.structures.abacus import ABACUS_ANGSTROM
from aiida_liberi.formats.structures.structure import lattice
from aiida_liberi.formats.text.source import Line
from aiida_liberi.machine.capacity import MAX_ATOMS, require_memory

_OLD_HEADER = re.compile(
    rb"\s*(?:STEP:\s*(\d{1,9})\s+)?Matrix Dimension of.*?(\d{1,9})\s+Matrix number of.*?(\d{1,9})\s"
)
_NEW_HEADER = re.compile(rb"\s*--- *Ionic[ _]Step *(\d{1,9}) *---")


@dataclass(frozen=True, eq=False)
class Csr:
    """The last ionic step of one file.

    Attributes
    ----------
    size
        The number of functions.
    folded
        Whether the file says that it holds the sum over all cells.
    spins, cell, fractions
        The number of spins, the lattice vectors in bohr and the atoms' fractional positions, to six digits.
        Only the later layout has them.
    """

    size: int
    elements: Elements
    step: int
    folded: bool = False
    spins: int | None = None
    cell: FloatArray | None = None
    fractions: FloatArray | None = None


def read_csr(path: Path, unit: float = 1.0) -> Csr:
    """Read a file, whose content tells its layout. `unit` is the size of its unit in ours."""
    data = _plain_text(path)
    start = max(data.rfind(b"STEP:"), data.rfind(b"--- Ionic"), 0)
    require_memory(6.0 * (len(data) - start), f"reading {path}", "use a machine with more memory")
    text = data[start:].removeprefix(b"\xef\xbb\xbf")
    if old := _OLD_HEADER.match(text):
        size = int(old[2])
        return Csr(size, _elements(path, text[old.end() :], size, int(old[3]), unit), int(old[1] or 0))
    if not (new := _NEW_HEADER.match(text)):
        raise InputError(
            f"{path}: the file is cut off or damaged: it lacks the header of ABACUS's H(R) or S(R)"
        )
    header = _Header(path, text, new.end(), data[:start].count(b"\n") + 1)
    spins, _, size, blocks = (
        header.line().whole(0, what) for what in ("the spins", "the spin", "the size", "the cells")
    )
    header.line()  # the name of the lattice
    scale, rows = header.line().real(0, "the lattice constant"), [header.line() for _ in range(3)]
    _, counts, _ = (
        header.line(),
        header.line(),
        header.line(),
    )  # the labels, their counts, and the word Direct
    atoms = sum(counts.whole(i, "a number of atoms", 0, MAX_ATOMS) for i in range(len(counts.words)))
    fractions = np.array([header.line().reals(0, 3, "a coordinate") for _ in range(atoms)]).reshape(-1, 3)
    with np.errstate(all="ignore"):
        cell = lattice(rows[0], rows) * scale * ABACUS_ANGSTROM
    elements = _elements(path, text[header.position :], size, blocks, unit)
    return Csr(size, elements, int(new[1]), b"gamma-only folded" in text, spins, cell, fractions)


def _plain_text(path: Path) -> Bytes:
    """The content as ABACUS writes it, even if an editor has saved it as UTF-16 or ended its lines with CR alone."""
    data = read_large(path)
    wide = data[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
    if not wide and data.find(b"\n") >= 0:
        return data
    require_memory(3.0 * len(data), f"reading {path}", "use a machine with more memory")
    text = data[:].decode("utf-16", errors="replace").encode() if wide else data[:]
    return text.replace(b"\r\n", b"\n").replace(b"\r", b"\n")


class _Header:
    """The lines of the later layout's header, one at a time. `number` is that of the line at `position`."""

    def __init__(self, path: Path, text: bytes, position: int, number: int) -> None:
        self.path, self.text, self.position, self.number = path, text, position, number

    def line(self) -> Line:
        """The next line that is not blank or a comment."""
        while (end := self.text.find(b"\n", self.position)) >= 0:
            words = self.text[self.position : end].partition(b"#")[0].decode("latin-1").split()
            self.position, self.number = end + 1, self.number + 1
            if words:
                return Line(str(self.path), self.number - 1, words)
        raise InputError(f"{self.path}: the file ends within its header; it is cut off")


def _elements(path: Path, body: bytes, size: int, blocks: int, unit: float) -> Elements:
    """The matrix in the text after the header: for each block T, a count, the values, columns and row starts."""
    if not 0 < size <= MAX_FUNCTIONS:
        raise InputError(
            f"{path}: the number of orbitals must be from 1 to {MAX_FUNCTIONS:,}, but is {size:,}"
        )
    body = re.sub(rb"#.*", b"", body)
    refuse(path, [SPINORS] * bool(re.search(rb"\([-+.\de]+,", body)))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", DeprecationWarning)  # how NumPy before 2.3 reports a stray word
            numbers = np.fromstring(body, sep=" ") if body.strip() else np.zeros(0)
    except (ValueError, DeprecationWarning):
        raise InputError(
            f"{path}: the file is cut off or damaged: a block holds a word that is no number"
        ) from None
    # Some versions write the row starts of an empty block, and others do not.
    found = _blocks(numbers, size, blocks, False) or _blocks(numbers, size, blocks, True)
    if not found:
        raise InputError(
            f"{path}: the file is cut off or damaged: it does not hold the {blocks:,} blocks that it announces"
        )
    cells, values, columns, lengths = (np.concatenate(parts) for parts in zip(*found, strict=True))
    if not (_is_whole(cells, -MAX_TRANSLATION, MAX_TRANSLATION) and _is_whole(columns, 0, size - 1)):
        raise InputError(f"{path}: the file is damaged: a lattice translation or a column is out of range")
    images, rows = np.divmod(np.repeat(np.arange(len(lengths)), lengths.astype(np.int64)), size)
    return Elements(
        cells.astype(np.int64).reshape(-1, 3), images, rows, columns.astype(np.int64), [values], [unit]
    )


def _blocks(numbers: FloatArray, size: int, count: int, empty_has_rows: bool) -> list[tuple[FloatArray, ...]]:
    """T, the values, the columns and the row lengths of each block with elements. None fit: an empty list."""
    found: list[tuple[FloatArray, ...]] = []
    at = 0
    for _ in range(count):
        if at + 4 > len(numbers) or not _is_whole(numbers[at + 3 : at + 4], 0, len(numbers)):
            return []
        cell, length, at = numbers[at : at + 3], int(numbers[at + 3]), at + 4
        if not length and not empty_has_rows:
            continue
        values, columns, starts = np.split(numbers[at : at + 2 * length + size + 1], [length, 2 * length])
        at += 2 * length + size + 1
        if at > len(numbers) or not _is_whole(starts, 0, length):
            return []
        if starts[0] != 0 or starts[-1] != length or np.diff(starts).min() < 0:
            return []
        if length:
            found.append((cell, values, columns, np.diff(starts)))
    return found if at == len(numbers) else []


def _is_whole(values: FloatArray, low: int, high: int) -> bool:
    return bool(((values >= low) & (values <= high) & (values == np.rint(values))).all())
