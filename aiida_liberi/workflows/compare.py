"""The calcfunction that measures how far one point of a study is from the reference."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from aiida import orm
from aiida.engine import calcfunction

from aiida_liberi.data import ContractionData, FactorData, IntegralsData, OverlapsData
from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.common.packing import triangle
from aiida_liberi.engine.system import System
from aiida_liberi.formats.hdf5.chosen import checked_rows
from aiida_liberi.formats.hdf5.integrals import IntegralsFile

Row = tuple[int, ...]  # four atoms or functions, and nine numbers of cells

_NODES_PER_WAVE_NUMBER, _MOST_NODES = 3, 320  # about what the automatic k mesh has


@calcfunction
def compare(
    result: IntegralsData | ContractionData | FactorData,
    reference: IntegralsData | ContractionData,
    overlaps: OverlapsData,
    report: orm.Dict,
    quartets: orm.List | None = None,
) -> orm.Dict:
    """The change of `result` from `reference`, a bound on its error, and its cost.

    `overlaps` and `report` are those of the job that made `result`.
    """
    facts, own = result.base.attributes.all, 0.0
    if isinstance(reference, ContractionData):
        found = _of_energies(result, reference)
    elif quartets is not None:
        found = _of_quartets(result, reference, quartets.get_list())
    else:
        # The point's own error estimate counts too. It covers the blocks outside a sample, and settings whose
        # estimate is above the tolerance would make a later run warn.
        found, own = _of_blocks(result, reference), max(facts["error_estimate"], facts.get("ri_error", 0.0))
    return orm.Dict(
        {
            **found,
            "error": max(found["change"] + reference.base.attributes.get("error_estimate"), own),
            "work": work_of(facts, overlaps.base.attributes.all),
            "cpu_seconds": report["cpu_seconds"],
            "settings": facts["settings"],
            "result": result.uuid,
        }
    )


def work_of(result: Mapping[str, Any], overlaps: Mapping[str, Any]) -> float:
    """The cost of a point: integrals × (l + 1)² × k nodes, the number of terms in the final sum.

    `result` and `overlaps` are the attributes of its nodes. Unlike a measured time, this is the same every
    time.
    """
    settings, order = result["settings"], overlaps["highest_order"]
    automatic = min(_NODES_PER_WAVE_NUMBER * overlaps["highest_wave_number"], _MOST_NODES)
    terms = (min(settings.get("lmax_gl", order), order) + 1) ** 2 * settings.get("ngl", automatic)
    return float(max(result["integrals"] * terms, 1))


def quartet_rows(system: System, quartets: Any) -> IntArray:
    """Check a user's quartets, and return them as rows of four functions and nine numbers of cells."""
    return checked_rows(system, quartets, system.size, "function")


def block_of(system: System, quartet: IntArray) -> Row:
    """The block that holds a quartet of functions: their four atoms, and the same nine numbers of cells."""
    return (*(np.searchsorted(system.offsets, quartet[:4], side="right") - 1).tolist(), *quartet[4:].tolist())


def _of_energies(result: Any, reference: ContractionData) -> dict[str, Any]:
    ours, theirs = (np.ravel(node.get_array("exchange_energy")) for node in (result, reference))
    return {"change": float(np.abs(ours - theirs).max()), "values": ours.tolist(), "exact": theirs.tolist()}


def _of_quartets(result: Any, reference: IntegralsData, quartets: list[Any]) -> dict[str, Any]:
    system = reference.get_system()

    def values(node: Any) -> list[float]:
        with _reader(node) as block:
            located = ((row, block_of(system, row)) for row in quartet_rows(system, quartets))
            return [float(block(at)[tuple(row[:4] - system.offsets[list(at[:4])])]) for row, at in located]

    ours, theirs = values(result), values(reference)
    return {"change": float(np.abs(np.subtract(ours, theirs)).max()), "values": ours, "exact": theirs}


def _of_blocks(result: Any, reference: IntegralsData) -> dict[str, Any]:
    """The largest change of any integral that the reference has, and that integral's indices."""
    change, worst, offsets = 0.0, None, reference.get_system().offsets
    for row, difference in _differences(result, reference):
        at = np.unravel_index(np.abs(difference).argmax(), difference.shape)
        if abs(difference[at]) > change:
            change, worst = float(abs(difference[at])), (offsets[list(row[:4])] + at).tolist()
    return {"change": change, "worst": worst}


def _differences(result: Any, reference: IntegralsData) -> Iterator[tuple[Row, FloatArray]]:
    """Each block of `result` minus that of `reference`."""
    with reference.open() as file:
        if file.is_partial or isinstance(result, FactorData):
            with _reader(result) as block:
                yield from ((row, block(row) - values) for row, values in _blocks(file))
            return
        # Both files list a block with its indices in the same order, but either may have screened it out.
        with result.open() as other:
            rest = dict(_blocks(other))
        yield from ((row, rest.pop(row, 0.0) - values) for row, values in _blocks(file))
        yield from rest.items()


def _blocks(file: IntegralsFile) -> Iterator[tuple[Row, FloatArray]]:
    if file.chosen is None:
        return (((*atoms, *cells.ravel().tolist()), values) for atoms, cells, values in file.blocks())
    return ((row, _read(file, row)) for row in map(tuple, file.chosen.tolist()))


def _read(file: IntegralsFile, row: Row) -> FloatArray:
    a, b, c, d, *cells = row
    return file.block(a, b, c, d, np.reshape(cells, (3, 3)))


@contextmanager
def _reader(node: IntegralsData | FactorData) -> Iterator[Callable[[Row], FloatArray]]:
    """A function that gives any block of a set, or of the integrals that an RI factor stands for."""
    if isinstance(node, IntegralsData):
        with node.open() as file:
            yield lambda row: _read(file, row)
        return
    factor, offsets = node.get_factor(), node.get_system().offsets

    def half(a: int, b: int) -> FloatArray:
        i, j = np.ogrid[offsets[a] : offsets[a + 1], offsets[b] : offsets[b + 1]]
        return factor[:, triangle(i, j)]

    yield lambda row: np.tensordot(half(*row[:2]), half(*row[2:4]), (0, 0))
