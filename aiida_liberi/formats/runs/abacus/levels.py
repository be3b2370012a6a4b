"""ABACUS's eigenvalues and occupations: ``istate.info``, which later versions call ``eig.txt`` or ``eig_occ.txt``."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.errors import InputError
from aiida_liberi.formats.runs.abacus.hubbard import HARTREE
from aiida_liberi.formats.text.search import find_file
from aiida_liberi.formats.text.source import Line, Source, table

_NAMES = ("istate.info", "eig_occ.txt", "eig.txt")
_OLD_HEADING = re.compile(r"(?i)Kpoint *= *\d+ *\((.*)\)")
_NEW_HEADING = re.compile(r"(?i)spin *= *([12]) +k-point *=")


@dataclass(frozen=True, eq=False)
class Levels:
    """The last step of the file `place`.

    `energies` in hartree and `occupations`, which hold the weights, are (spins, points, bands). `points` are in
    reciprocal vectors, and only the older file has them so.
    """

    place: str
    points: FloatArray | None
    energies: FloatArray
    occupations: FloatArray


def find_levels(output: Path) -> Levels | None:
    """The levels in an output folder. A run does not need them, so a file that cannot be read counts as none."""
    path = find_file(_NAMES, [output])
    try:
        return None if path is None else read_levels(Source.read(path))
    except InputError:
        return None


def read_levels(source: Source) -> Levels:
    """Read a file of either layout."""
    blocks: list[tuple[str, list[Line]]] = []
    points = []
    for line in source.lines():
        if line.key.isdigit():
            if blocks and len(line.words) > 1:
                blocks[-1][1].append(line)
            continue
        text = " ".join(line.words)
        if old := _OLD_HEADING.search(text):
            points.append(Line(line.file, line.number, old[1].split()).reals(0, 3, "a k point"))
            blocks.append(("1", []))
        elif new := _NEW_HEADING.search(text):
            blocks.append((new[1], []))
        elif "spin number" in text.lower():  # Another ionic step begins.
            blocks.clear()
    counts = {len(rows) for _, rows in blocks}
    spins = [spin for spin, _ in blocks]
    is_whole = spins == sorted(spins) and spins.count("2") in (0, spins.count("1"))
    if len(counts) != 1 or 0 in counts or not is_whole:
        raise source.error("the k points do not all have the same bands; the file may be cut off")
    # A row has the band, and then an energy and an occupation: in the older file, for each spin.
    columns = 5 if points and len(blocks[0][1][0].words) == 5 else 3
    values = np.array([table(rows, columns)[:, 1:] for _, rows in blocks])
    if points:
        values = values.reshape(len(blocks), -1, columns // 2, 2).transpose(2, 0, 1, 3)
    else:
        values = values.reshape(len(set(spins)), -1, *values.shape[1:])
    return Levels(source.name, np.array(points) if points else None, values[..., 0] / HARTREE, values[..., 1])
