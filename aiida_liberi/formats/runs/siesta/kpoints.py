"""The k points of a SIESTA run, in ``.KP``, and its eigenvalues there, in ``.EIG``.

Either may be left by another run, or damaged. It is then passed over.
"""

from contextlib import suppress
from pathlib import Path

import numpy as np

from aiida_liberi.dft.bands.sampling import Sampling
from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.errors import InputError
from aiida_liberi.formats.runs.records import PrintedLevels
from aiida_liberi.formats.runs.siesta.matrices import HARTREES_IN_EV, SiestaMatrices
from aiida_liberi.formats.runs.siesta.mesh import Mesh
from aiida_liberi.formats.runs.siesta.names import companion, suffix_of
from aiida_liberi.formats.text.source import Line, Source, table

_ROUNDING = 2e-3  # what six digits leave of a k point, in steps of the mesh, and of the sum of the weights
_MOST_POINTS = 10**7
_FARTHEST_POINT = 100  # reciprocal vectors


def own_points(
    path: Path, content: SiestaMatrices, logged: Mesh | None
) -> tuple[Sampling | None, FloatArray | None]:
    """How the run summed its density, and the points in the order of its ``.EIG``, as far as they are known.

    SIESTA writes the ``.KP`` as it starts, so the mesh of the matrix file or of the run's own log goes before it.
    That of a ``.TSHS`` comes last, since it may have been set apart for transport.
    """
    listed = _listed_points(companion(path, "KP"), content.cell)
    if content.folded:
        is_gamma = listed is None or not listed.points.any()
        return Sampling.of_mesh((1, 1, 1)), np.zeros((1, 3)) if is_gamma else None
    is_tshs = suffix_of(path) == "tshs"
    mesh = logged if is_tshs else content.mesh or logged
    if mesh is None and listed is None and is_tshs:
        mesh = content.mesh
    if mesh is None or not 1 <= mesh.count <= _MOST_POINTS:
        return listed, None if listed is None else listed.points
    if (divisions := mesh.divisions) is None:
        fits = listed is not None and mesh.count / 2 <= len(listed.points) <= mesh.count
        return (listed, listed.points) if listed and fits else (None, None)
    return Sampling.of_mesh(divisions, mesh.shift), None if listed is None else _on_mesh(listed, mesh)


def _on_mesh(listed: Sampling, mesh: Mesh) -> FloatArray | None:
    """The listed points with all their digits, or None if they are not those of a diagonal mesh."""
    divisions = np.diag(mesh.supercell)
    steps = listed.points * divisions - mesh.shift
    if np.abs(steps - np.rint(steps)).max() > _ROUNDING or not mesh.count / 2 <= len(steps) <= mesh.count:
        return None
    return np.asarray((np.rint(steps) + mesh.shift) / divisions)


def _listed_points(path: Path | None, cell: FloatArray | None) -> Sampling | None:
    """A ``.KP`` file has the number of points, and then each one's number, Cartesian k in 1/bohr, and weight."""
    if path is None or cell is None:
        return None
    with suppress(InputError):
        first, *lines = Source.read(path).lines() or [Line("", 0, [])]
        rows = table(lines, 5)
        points = rows[:, 1:4] @ cell.T / (2 * np.pi)
        weights = rows[:, 4]
        is_whole = len(rows) == first.whole(0, "the number of points", 1)
        if is_whole and abs(weights.sum() - 1) < _ROUNDING and weights.min() >= 0:
            return (
                Sampling(points, weights / weights.sum()) if np.abs(points).max() < _FARTHEST_POINT else None
            )
    return None


def printed_levels(path: Path, content: SiestaMatrices, points: FloatArray | None) -> PrintedLevels | None:
    """The eigenvalues of the ``.EIG``, if it has the Fermi level and the sizes of the matrix file.

    It holds the Fermi level; the numbers of bands, spins and points; and then each point's number and its levels.
    """
    if points is None or (found := companion(path, "EIG")) is None:
        return None
    with suppress(InputError):
        source = Source.read(found)
        if len(lines := source.lines()) < 3 or _is_cut_short(lines):
            return None
        fermi = lines[0].real(0)
        bands, spins, count = (lines[1].whole(index, "a count", 1) for index in range(3))
        words = [word for line in lines[2:] for word in line.words]
        fits = (spins, count) == (content.components, len(points)) and bands <= content.size
        if not fits or len(words) != count * (1 + spins * bands):
            return None
        if content.fermi is not None and not any(map(content.has_fermi_level, lines[0].reals())):
            return None
        rows = table([Line(source.name, 3, words)], len(words)).reshape(count, -1)
        levels = rows[:, 1:].reshape(count, spins, bands).swapaxes(0, 1)
        if np.array_equal(rows[:, 0], np.arange(count) + 1) and (np.diff(levels) >= 0).all():
            return PrintedLevels(source.name, points, levels / _hartree(content, fermi))
    return None


def _is_cut_short(lines: list[Line]) -> bool:
    """Whether the last number has fewer decimals than those of the first row of levels."""
    first, last = (line.words[-1].partition(".")[2] for line in (lines[2], lines[-1]))
    return len(last) < len(first)


def _hartree(content: SiestaMatrices, fermi: float) -> float:
    """The run's hartree in eV, which the two values of its Fermi level tell. Only old files lack that level."""
    own = content.fermi
    return HARTREES_IN_EV[0] if own is None else min(HARTREES_IN_EV, key=lambda unit: abs(own * unit - fermi))
