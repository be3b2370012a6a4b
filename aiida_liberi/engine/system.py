"""A molecule or a crystal, with a basis for each species."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from aiida_liberi.engine.basis import MAX_ORBITAL_L, Basis
from aiida_liberi.engine.common.arrays import FloatArray, IntArray, real_array
from aiida_liberi.errors import InputError

BOHR_IN_ANGSTROM = 0.529177210903  # CODATA 2018


class System:
    """Atoms and their bases. Lengths are kept in bohr.

    Parameters
    ----------
    symbols
        The species of each atom: an element, or any label that `bases` has, such as ``"O_surface"``.
    positions
        Shape (atoms, 3).
    bases
        A `Basis` for each species.
    unit
        ``"bohr"`` or ``"angstrom"``, for `positions` and `cell`.
    cell
        One, two or three lattice vectors as rows. None for a molecule.
    pbc
        Which of the three rows of `cell` are periodic. By default, those that are given and not zero.
    ghosts
        Indices of the atoms that have orbitals but no nucleus.
    elements
        The element of each species whose label does not start with it.
    """

    def __init__(
        self,
        symbols: Sequence[str],
        positions: ArrayLike,
        bases: Mapping[str, Basis],
        unit: str = "bohr",
        cell: ArrayLike | None = None,
        *,
        pbc: Sequence[bool] | None = None,
        ghosts: Iterable[int] = (),
        elements: Mapping[str, str] | None = None,
    ) -> None:
        if unit not in ("bohr", "angstrom"):
            raise InputError(f"unit must be 'bohr' or 'angstrom', not {unit!r}")
        if isinstance(symbols, str) or len(symbols) == 0:
            raise InputError("symbols must be a list with one entry for each atom, such as ['O', 'H', 'H']")
        scale = 1.0 if unit == "bohr" else 1 / BOHR_IN_ANGSTROM
        self.symbols = tuple(str(symbol) for symbol in symbols)
        self.positions = real_array(real_array(positions, "positions") * scale, "positions")
        if self.positions.shape != (len(self.symbols), 3):
            raise InputError(
                f"positions must have shape ({len(self.symbols)}, 3), but have {self.positions.shape}"
            )
        self.bases = _bases_in_use(self.symbols, bases)
        self.cell, self.pbc = _checked_cell(cell, pbc, scale)
        self.ghosts = tuple(sorted({int(atom) for atom in ghosts}))
        if not set(self.ghosts) <= set(range(len(self.symbols))):
            raise InputError(f"ghosts must be atom indices from 0 to {len(self.symbols) - 1}: {self.ghosts}")
        self._elements = dict(elements or {})

    def __repr__(self) -> str:
        kind = "crystal" if self.periodic else "molecule"
        return f"<System: {kind} of {len(self.symbols)} atoms, {self.size} functions>"

    @property
    def periodic(self) -> bool:
        """Whether any direction is periodic."""
        return any(self.pbc)

    @cached_property
    def offsets(self) -> IntArray:
        """Shape (atoms + 1,): atom a has the functions from `offsets[a]` to before `offsets[a + 1]`."""
        return np.cumsum([0, *(self.bases[symbol].size for symbol in self.symbols)], dtype=np.int64)

    @cached_property
    def kinds(self) -> IntArray:
        """The number of each atom's species, in the order of `bases`."""
        numbers = {label: n for n, label in enumerate(self.bases)}
        return np.array([numbers[symbol] for symbol in self.symbols])

    @property
    def size(self) -> int:
        """The number of functions; for a crystal, of those in one cell."""
        return int(self.offsets[-1])

    @cached_property
    def elements(self) -> tuple[str, ...]:
        """The element of each atom, or ``"X"`` where neither its label nor its basis names one."""
        from ase.data import atomic_numbers

        from aiida_liberi.engine.common.elements import element_of_label

        def element(label: str) -> str:
            guesses = (self._elements.get(label), label, self.bases[label].element, element_of_label(label))
            return next((guess for guess in guesses if guess and guess in atomic_numbers), "X")

        return tuple(element(label) for label in self.symbols)

    @property
    def charges(self) -> FloatArray:
        """The atomic number of each atom, and 0 for a ghost."""
        from ase.data import atomic_numbers

        charges = np.array([atomic_numbers[element] for element in self.elements], dtype=float)
        charges[list(self.ghosts)] = 0
        return charges


def _bases_in_use(symbols: Sequence[str], bases: Mapping[str, Basis]) -> dict[str, Basis]:
    """The checked basis of each species that has atoms, in the order in which the species first appear."""
    if not isinstance(bases, Mapping):
        raise InputError("bases must map each species to its Basis, such as {'O': oxygen, 'H': hydrogen}")
    for symbol in dict.fromkeys(symbols):
        if symbol not in bases:
            raise InputError(f"no basis for {symbol}: there is one only for {', '.join(bases) or 'nothing'}")
        if not isinstance(bases[symbol], Basis):
            raise InputError(f"the basis for {symbol} must be a Basis, such as load_basis returns")
        if (l := max(shell.l for shell in bases[symbol])) > MAX_ORBITAL_L:
            raise InputError(f"the basis for {symbol} has l = {l}, but orbitals go up to l = {MAX_ORBITAL_L}")
    return {symbol: bases[symbol] for symbol in symbols}


def _checked_cell(
    cell: ArrayLike | None, pbc: Sequence[bool] | None, scale: float
) -> tuple[FloatArray | None, tuple[bool, ...]]:
    """The cell as a 3 × 3 array, or None when no direction is periodic, and the periodic directions."""
    vectors = np.zeros((3, 3))
    if cell is not None:
        given = np.atleast_2d(real_array(cell, "the cell"))
        if given.shape not in ((1, 3), (2, 3), (3, 3)):
            raise InputError(
                f"the cell must be one, two or three vectors as rows, but has shape {given.shape}"
            )
        vectors[: len(given)] = given * scale
    flags = vectors.any(axis=1) if pbc is None else np.array(pbc, dtype=bool)
    if flags.shape != (3,):
        raise InputError(f"pbc must be three booleans, but is {pbc!r}")
    if not flags.any():
        return None, (False, False, False)
    if np.linalg.svd(vectors[flags], compute_uv=False).min() < 1e-3:
        raise InputError("the periodic lattice vectors are missing, zero or linearly dependent")
    return real_array(vectors, "the cell"), tuple(flags.tolist())
