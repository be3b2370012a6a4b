"""The check that a run's orbitals, their order and its geometry are those that its matrices were made with.

The overlap matrix depends on all three and on nothing else, so the run's must equal ours.
"""

from collections.abc import Iterator
from weakref import WeakKeyDictionary

import numpy as np

from aiida_liberi.dft.matrices.blocks import Blocks
from aiida_liberi.dft.matrices.relinking import folded, in_cells
from aiida_liberi.dft.matrices.user_arrays import in_convention
from aiida_liberi.dft.run import Run
from aiida_liberi.engine.basis import Basis, Shell
from aiida_liberi.engine.common.arrays import IntArray
from aiida_liberi.engine.conventions import NAMES, Convention
from aiida_liberi.engine.settings import Settings
from aiida_liberi.engine.system import System
from aiida_liberi.errors import InputError
from aiida_liberi.stages.one_electron import overlap_blocks
from aiida_liberi.stages.parallel.resources import Resources

# The codes interpolate their tables in other ways than we do, which moves an element by up to about 1e-4.
_ALLOWED = 1e-3
# Older versions of ABACUS integrate on a coarse mesh in k, and miss even the diagonal by 2e-3.
_ALLOWED_IN_ABACUS = 4e-3
_TOLERANCE = 1e-5  # of our own overlaps

_passed: WeakKeyDictionary[Run, float] = WeakKeyDictionary()  # what `check_run` gave for each run


def check_run(run: Run, resources: Resources) -> float:
    """The largest difference between an element of the run's S(T) and ours. It is computed once for a `Run`.

    If it is more than the codes' own numerics explain, an `InputError` says what is probably wrong.
    """
    if run not in _passed:
        _passed[run] = _compared(run, resources, is_folded=False).largest
    return _passed[run]


def checked_overlap(run: Run, resources: Resources) -> Blocks:
    """Our S(T) for a Γ-only run that holds only Σ_T S(T). That sum is checked as in `check_run`."""
    return _compared(run, resources, is_folded=True).unfolded


def worst_place(run: Run, differences: Blocks) -> str:
    """The two functions and the cell of the largest of some differences, in words."""
    largest = Blocks(differences.pattern, np.abs(differences.values).max(axis=0, keepdims=True))
    rows, columns, cells = _places_above(run, largest, np.nextafter(largest.values.max(), 0))
    labels = run.order.labels
    functions = f"between the functions '{labels[rows[0]]}' and '{labels[columns[0]]}'"
    return f"{functions} in the cell {cells[0].tolist()}" if run.system.periodic else functions


def _compared(run: Run, resources: Resources, is_folded: bool) -> "_Comparison":
    settings = Settings(tolerance=_TOLERANCE)
    comparison = _Comparison(run, overlap_blocks(run.system, settings, resources), is_folded)
    if run.convention == "openmx" and comparison.largest > comparison.allowed:
        # On a table that is too coarse for its function, the rule of interpolation matters this much.
        theirs = overlap_blocks(_as_openmx_interpolates(run.system), settings, resources)
        comparison = min(comparison, _Comparison(run, theirs, is_folded), key=lambda one: one.largest)
    if comparison.largest > comparison.allowed:
        place = worst_place(run, _difference(comparison.ours, comparison.theirs))
        raise InputError(
            f"{run.name}: its overlap matrix differs from that of its orbitals and atoms by "
            f"{comparison.largest:.2g}, {place}: {next(comparison.causes())}"
        )
    return comparison


class _Comparison:
    """The run's S(T) and ours, both in the standard order. `largest` is their largest difference."""

    def __init__(self, run: Run, ours: Blocks, is_folded: bool) -> None:
        self.run = run
        self.system = run.system
        self.allowed = _ALLOWED_IN_ABACUS if run.convention == "abacus" else _ALLOWED
        self.unfolded = ours
        self.ours = folded(ours) if is_folded else ours
        self.theirs = run.overlap_blocks
        self.largest = float(_difference(self.ours, self.theirs).largest().max())

    def causes(self) -> Iterator[str]:
        """The likely causes of a difference, the most specific first. There is always one."""
        system = self.system
        as_given = in_convention(self.theirs, self.run.order)
        for name in NAMES:
            known = name != "openmx" or _highest_l(system) < 4
            if known and self._fit(in_convention(self.ours, Convention(system, name)), as_given):
                yield f"the functions are in the order of convention={name!r}, not {self.run.convention!r}"
        if self._fit(in_cells(self.ours, -self.ours.pattern.cells), self.theirs):
            yield "the lattice translations have the opposite sign: in M(T), the column's function is in the cell T"
        if self._fit(_magnitudes(self.ours), _magnitudes(self.theirs)):
            yield "only signs differ, so the harmonics or the radial functions have other signs than in the run"
        if system.periodic and self._fit(folded(self.ours), folded(self.theirs)):
            yield (
                "the sums over all cells agree, so atoms are in other cells than in the run (the geometry was "
                "wrapped), or a Γ-only run has folded its images into one block"
            )
        if self.run.convention == "gpaw" or any(_is_gpaw(basis.name) for basis in system.bases.values()):
            yield "PAW orbitals cannot be used, since their overlap and exchange need augmentation charges"
        yield from self._wrong_orbitals()
        yield (
            "the geometry is not the one that the matrices belong to (was the run relaxed, or its structure "
            f"file edited?), or the orbitals are not those of the run ({_names(system, list(system.bases))})"
        )

    def _fit(self, ours: Blocks, theirs: Blocks) -> bool:
        return bool(_difference(ours, theirs).largest().max() <= self.allowed)

    def _wrong_orbitals(self) -> Iterator[str]:
        """Blame the orbitals of a species if that explains where the differences are."""
        system = self.system
        owners = np.repeat(np.arange(len(system.symbols)), np.diff(system.offsets))
        species = np.array(system.symbols)[owners]
        labels = zip(self.run.order.labels, species, strict=True)  # each is "atom species shell harmonic"
        shells = np.array([label.partition(f" {own} ")[2].split()[0] for label, own in labels])
        rows, columns, cells = _places_above(self.run, _difference(self.ours, self.theirs), self.allowed)
        # The overlaps within one atom depend on no geometry.
        within = np.zeros(system.size, bool)
        within[rows[(owners[rows] == owners[columns]) & ~cells.any(axis=1)]] = True
        for label in dict.fromkeys(species[within].tolist()):
            names = ", ".join(dict.fromkeys(shells[within & (species == label)].tolist()))
            yield (
                f"even within one atom the shells {names} differ, so the orbital file is not that of the run "
                f"({_names(system, [label])})"
            )
        for label in system.bases:
            for shell in dict.fromkeys(shells[species == label].tolist()):
                others = (species != label) | (shells != shell)
                if len(set(owners[others])) > 1 and not (others[rows] & others[columns]).any():
                    yield (
                        f"all that differs involves the shell {shell} of {label}, so its orbital file "
                        f"({_names(system, [label])}) or the geometry is not that of the run"
                    )


def _places_above(run: Run, differences: Blocks, limit: float) -> tuple[IntArray, IntArray, IntArray]:
    """The row and the column in the run's order, and the cell, of each difference above a limit."""
    errors = in_convention(differences, run.order)
    pattern = errors.pattern
    elements = np.flatnonzero(np.abs(errors.values[0]) > limit)
    links = np.searchsorted(pattern.starts, elements, side="right") - 1
    rows, columns = np.divmod(elements - pattern.starts[links], pattern.sizes[pattern.second[links]])
    rows += pattern.offsets[pattern.first[links]]
    columns += pattern.offsets[pattern.second[links]]
    return rows, columns, pattern.cells[links]


def _difference(ours: Blocks, theirs: Blocks) -> Blocks:
    difference = Blocks.zeros(theirs.pattern.union(ours.pattern), 1)
    difference.add(ours)
    difference.add(theirs, -1.0)
    return difference


def _magnitudes(matrices: Blocks) -> Blocks:
    return Blocks(matrices.pattern, np.abs(matrices.values))


def _as_openmx_interpolates(system: System) -> System:
    """The system with each table refined by OpenMX's rule: cubic pieces with the slopes of three points."""
    from scipy.interpolate import CubicHermiteSpline

    def refined(shell: Shell) -> Shell:
        r = np.interp(np.arange(0, len(shell.r) - 0.9, 0.25), np.arange(len(shell.r)), shell.r)
        return Shell(shell.l, r, CubicHermiteSpline(shell.r, shell.f, np.gradient(shell.f, shell.r))(r))

    bases = {label: Basis(map(refined, basis), basis.name) for label, basis in system.bases.items()}
    return System(system.symbols, system.positions, bases, cell=system.cell, pbc=system.pbc)


def _highest_l(system: System) -> int:
    return max(shell.l for basis in system.bases.values() for shell in basis)


def _is_gpaw(name: str) -> bool:
    return name.startswith("gpaw:") or ".basis" in name


def _names(system: System, labels: list[str]) -> str:
    return ", ".join(f"{label}: {system.bases[label].name}" for label in labels)
