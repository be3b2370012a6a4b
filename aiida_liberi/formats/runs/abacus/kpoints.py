"""The k points and the smearing with which ABACUS summed its density."""

import re
from dataclasses import dataclass, replace

import numpy as np

from aiida_liberi.dft.bands.sampling import Sampling, Smearing
from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.errors import InputError
from aiida_liberi.formats.runs.abacus.account import SELF_CONSISTENT, Account, Log
from aiida_liberi.formats.runs.abacus.levels import Levels
from aiida_liberi.formats.runs.files import read_log
from aiida_liberi.formats.runs.sparse import RYDBERG
from aiida_liberi.formats.structures.abacus_input import Parameters
from aiida_liberi.formats.text.search import find_file
from aiida_liberi.formats.text.source import Source, number

_ORDERS = {"gauss": 0, "gaussian": 0, "mp": 1, "mp2": 2, "mp3": 3}
_COLD = ("mv", "cold", "marzari-vanderbilt")
_SIGMA_PER_KELVIN = 3.166815e-6  # smearing_sigma_temp gives this many rydberg
_DEFAULT_SIGMA = 0.015  # rydberg
_WEIGHT_ERROR = 1e-4  # the weights are printed with four decimals
_MOST_POINTS = 10**7


@dataclass(frozen=True, eq=False)
class Listed:
    """The k points that ABACUS solved, and those of the whole mesh if it listed them too."""

    solved: Sampling
    whole: Sampling | None


def smearing_of(parameters: Parameters) -> tuple[Smearing | None, float]:
    """The smearing, which is None for Fermi's, and the kT in hartree of the Fermi function that is closest to it."""
    method = parameters.word("smearing_method", "gauss").lower()
    kelvin = parameters.real("smearing_sigma_temp", 0.0)
    width = RYDBERG * parameters.real("smearing_sigma", kelvin * _SIGMA_PER_KELVIN or _DEFAULT_SIGMA)
    if method == "fixed" or not width:
        return None, 0.0
    if method in ("fd", "fermi-dirac") or width < 0:  # `Filling` refuses a negative one.
        return None, width
    if method in _COLD:
        smearing = Smearing("cold", width)
    else:
        smearing = Smearing("methfessel-paxton", width, _ORDERS.get(method, 0))
    return smearing, smearing.temperature


def listed_points(account: Account) -> Listed | None:
    """The k points of the run that wrote the matrices, from the file that lists them or from the log."""
    file = None if account.overwritten else find_file(["kpoints", "KPT.info"], [account.output])
    return read_listed(read_log(file)) or read_listed(account.log.text)


def sampling_of(account: Account, levels: Levels | None, cell: FloatArray | None) -> Sampling | None:
    """The k points that gave the density, with the smearing. None if they are not known."""
    parameters = account.parameters
    log = account.log
    if account.calculation not in SELF_CONSISTENT:
        # The density was read from a file, and this run's own points are those of a band path.
        log = Log.of("scf", account.output)
        sampling = _recorded(read_listed(log.text), None)
    else:
        sampling = _recorded(listed_points(account), levels)
        if sampling is None and not account.overwritten:
            sampling = _asked_for(account, cell)
    if sampling is None:
        return None
    if log is account.log and "symmetry" in account.recorded:
        symmetrised = parameters.word("symmetry", "") == "1"
    elif log.text:
        symmetrised = "symmetry analysis" in log.text.lower()
    else:
        symmetrised = parameters.word("symmetry", "default") in ("1", "default")
    return replace(sampling, smearing=smearing_of(parameters)[0], symmetrised=symmetrised)


def read_listed(text: str) -> Listed | None:
    """The tables of ``kpoints`` or of a log. None if there are none, or if they are cut off."""
    solved = _table(text, "K-POINTS DIRECT COORDINATES", 5)
    if not len(solved) or solved[:, 4].min() < 0 or not solved[:, 4].any():
        return None
    # The weights add up to 1, or to 2 once they hold the spin's factor.
    total = solved[:, 4].sum()
    if min(abs(total - 1), abs(total - 2)) > _WEIGHT_ERROR * len(solved):
        return None
    weights = solved[:, 4] / total
    mesh = _table(text, "K-POINTS REDUCTION ACCORDING TO SYMMETRY", 8)
    shares = np.array([np.count_nonzero(mesh[:, 4] == own) for own in solved[:, 0]]) / max(len(mesh), 1)
    # The points of a user's own list need not weigh the same.
    is_even = shares.all() and np.abs(shares - weights).max() < 2 * _WEIGHT_ERROR
    whole = Sampling(mesh[:, 1:4], np.full(len(mesh), 1 / len(mesh))) if is_even else None
    return Listed(Sampling(solved[:, 1:4], weights), whole)


def read_kpt(source: Source) -> Sampling | None:
    """The mesh or the list of a ``KPT`` file. None for a band path, and for points in Cartesian coordinates."""
    lines = source.lines(comment="#|//")
    start = next((i for i, line in enumerate(lines) if line.key in ("k_points", "kpoints", "k")), len(lines))
    if len(lines) < start + 4:
        raise source.cut_off("the k points")
    _, size, kind, *rows = lines[start:]
    count = size.whole(0, "the number of k points")
    if count == 0 and kind.key in ("gamma", "mp", "monkhorst-pack"):
        a, b, c = (rows[0].whole(axis, "a number of k points", 1, 10**4) for axis in range(3))
        if a * b * c > _MOST_POINTS:
            raise rows[0].error(f"the mesh has more than {_MOST_POINTS:,} points")
        shift = np.array(rows[0].reals(3, 3, "a shift") if len(rows[0].words) > 3 else [0.0] * 3)
        # ABACUS counts the shift in steps for a mesh from Γ, and in half steps for a centred one.
        return Sampling.of_mesh((a, b, c), shift if kind.key == "gamma" else (shift + 1 - [a, b, c]) / 2)
    if count == 0 or kind.key not in ("direct", "d"):
        return None
    if len(rows) < count:
        raise source.cut_off(f"k point {len(rows) + 1}")
    listed = np.array([row.reals(0, 4) for row in rows[:count]])
    if listed[:, 3].min() < 0 or not listed[:, 3].any():
        raise rows[0].error("the weights must be positive")
    return Sampling(listed[:, :3], listed[:, 3] / listed[:, 3].sum())


def _recorded(listed: Listed | None, levels: Levels | None) -> Sampling | None:
    if listed is not None:
        return listed.whole or listed.solved
    if levels is None or levels.points is None:
        return None
    # The lowest band's occupation is the weight, if that band is full everywhere: the weights then add up to 1 or 2.
    weights = levels.occupations[0, :, 0]
    if weights.min() <= 0 or abs(weights.sum() * len(levels.occupations) - 2) > _WEIGHT_ERROR:
        return None
    return Sampling(levels.points, weights / weights.sum())


def _asked_for(account: Account, cell: FloatArray | None) -> Sampling | None:
    """The points that the inputs ask for. The file may since have been edited, or be gone."""
    parameters = account.parameters
    if parameters.flag("gamma_only"):
        return Sampling.of_mesh((1, 1, 1))
    spacings = parameters.reals("kspacing")
    if len(spacings) in (1, 3) and min(spacings) > 0 and cell is not None:
        counts = np.floor(2 * np.pi * np.linalg.norm(np.linalg.pinv(cell), axis=0) / spacings) + 1
        a, b, c = np.minimum(counts, _MOST_POINTS).astype(int).tolist()
        return Sampling.of_mesh((a, b, c)) if a * b * c < _MOST_POINTS else None
    path = find_file([parameters.word("kpoint_file", "KPT")], [account.start])
    try:
        return None if path is None else read_kpt(Source.read(path))
    except InputError:
        return None


def _table(text: str, title: str, columns: int) -> FloatArray:
    """The rows, numbered from 1, of the first table with this title."""
    heading = re.search(r"(?i)" + r"\s+".join(title.split()) + r".*\n\s*K.*\n", text)
    rows: list[list[float]] = []
    for line in text[heading.end() :].splitlines() if heading else []:
        values = [value for value in map(number, line.split()) if value is not None]
        if len(values) == columns and values[0] == len(rows) + 1:
            rows.append(values)
        elif line.strip():
            break
    return np.array(rows).reshape(-1, columns)
