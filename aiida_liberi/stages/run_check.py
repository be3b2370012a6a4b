"""The check that a run's orbitals, their order and its geometry are those that its matrices were made with.

The overlap matrix depends on all three and on nothing else, so the run's must equal ours.
"""

from collections.abc import Iterator

import numpy as np

from aiida_liberi.dft.matrices.bloch import CellMatrices
from aiida_liberi.dft.run import Run
from aiida_liberi.engine.basis import Basis, Shell
from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.settings import Settings
from aiida_liberi.engine.system import System
from aiida_liberi.errors import InputError
from aiida_liberi.formats.conventions import NAMES, Convention
from aiida_liberi.stages.one_electron import overlap_cells
from aiida_liberi.stages.parallel.resources import Resources

# The codes interpolate their tables in other ways than we do, which moves an element by up to about 1e-4.
_ALLOWED = 1e-3
# Older versions of ABACUS integrate on a coarse mesh in k, and miss even the diagonal by 2e-3.
_ALLOWED_IN_ABACUS = 4e-3
_TOLERANCE = 1e-5  # of our own overlaps


def check_run(run: Run, resources: Resources) -> float:
    """The largest difference between an element of the run's S(T) and ours.

    If it is more than the codes' own numerics explain, an `InputError` says what is probably wrong.
    """
    settings = Settings(tolerance=_TOLERANCE)
    comparison = _Comparison(run, overlap_cells(run.system, settings, resources))
    if run.convention == "openmx" and comparison.errors.max() > comparison.allowed:
        # On a table that is too coarse for its function, the rule of interpolation matters this much.
        second = _Comparison(run, overlap_cells(_as_openmx_interpolates(run.system), settings, resources))
        comparison = min(comparison, second, key=lambda one: one.errors.max())
    if (largest := float(comparison.errors.max())) > comparison.allowed:
        cell, row, column = np.unravel_index(comparison.errors.argmax(), comparison.errors.shape)
        where = f" in the cell {comparison.cells[cell].tolist()}" * run.system.periodic
        raise InputError(
            f"{run.name}: its overlap matrix differs from that of its orbitals and atoms by {largest:.2g}, "
            f"between the functions '{run.order.labels[row]}' and '{run.order.labels[column]}'{where}: "
            f"{next(comparison.causes())}"
        )
    return largest


class _Comparison:
    """The run's S(T) and ours, as (cells, n, n) on the same cells. `standard` is ours in the standard order."""

    def __init__(self, run: Run, ours: CellMatrices) -> None:
        self.run, self.system = run, run.system
        self.allowed = _ALLOWED_IN_ABACUS if run.convention == "abacus" else _ALLOWED
        padded = CellMatrices.summed(ours, run.overlap_cells.scaled(0))
        self.cells, self.standard = padded.cells, padded.values
        self.theirs = CellMatrices.summed(run.overlap_cells, ours.scaled(0)).values
        self.ours = run.order.apply(self.standard)
        self.errors = np.abs(self.ours - self.theirs)

    def causes(self) -> Iterator[str]:
        """The likely causes of a difference, the most specific first. There is always one."""
        system = self.system
        for name in NAMES:
            if (name != "openmx" or _highest_l(system) < 4) and self._fits(
                Convention(system, name).apply(self.standard)
            ):
                yield f"the functions are in the order of convention={name!r}, not {self.run.convention!r}"
        if self._fits(self.ours.swapaxes(1, 2)):
            yield "the lattice translations have the opposite sign: in M(T), the column's function is in the cell T"
        if self._fits(np.abs(self.ours), np.abs(self.theirs)):
            yield "only signs differ, so the harmonics or the radial functions have other signs than in the run"
        if system.periodic and self._fits(self.ours.sum(axis=0), self.theirs.sum(axis=0)):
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

    def _fits(self, ours: FloatArray, theirs: FloatArray | None = None) -> bool:
        return bool(np.abs(ours - (self.theirs if theirs is None else theirs)).max() <= self.allowed)

    def _wrong_orbitals(self) -> Iterator[str]:
        """Blame the orbitals of a species if that explains where the differences are."""
        system, home = self.system, int(np.flatnonzero(~self.cells.any(axis=1))[0])
        owners = np.repeat(np.arange(len(system.symbols)), np.diff(system.offsets))
        species = np.array(system.symbols)[owners]
        labels = zip(self.run.order.labels, species, strict=True)  # each is "atom species shell harmonic"
        shells = np.array([label.partition(f" {own} ")[2].split()[0] for label, own in labels])
        wrong = (self.errors > self.allowed).any(axis=0)
        # The overlaps within one atom depend on no geometry.
        within = ((self.errors[home] > self.allowed) & (owners[:, None] == owners)).any(axis=1)
        for label in dict.fromkeys(species[within].tolist()):
            names = ", ".join(dict.fromkeys(shells[within & (species == label)].tolist()))
            yield (
                f"even within one atom the shells {names} differ, so the orbital file is not that of the run "
                f"({_names(system, [label])})"
            )
        for label in system.bases:
            for shell in dict.fromkeys(shells[species == label].tolist()):
                others = (species != label) | (shells != shell)
                if len(set(owners[others])) > 1 and not wrong[np.ix_(others, others)].any():
                    yield (
                        f"all that differs involves the shell {shell} of {label}, so its orbital file "
                        f"({_names(system, [label])}) or the geometry is not that of the run"
                    )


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
