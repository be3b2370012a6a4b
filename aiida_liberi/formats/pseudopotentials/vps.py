"""OpenMX's pseudopotentials, the ``.vps`` files that ADPACK writes. They are in hartree and bohr."""

import numpy as np

from aiida_liberi.dft.pseudopotential import Pseudopotential
from aiida_liberi.engine.basis import Shell
from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.common.elements import element_of_number
from aiida_liberi.errors import located
from aiida_liberi.formats.text.keywords import Keywords
from aiida_liberi.formats.text.source import Source, table

_FUNCTIONALS = {"lda": "lda", "gga": "pbe"}
_HIGHEST_L = 6
# Of a projector's peak. Many have a faint tail out to 20 bohr, which would make them meet a thousand times as many
# orbitals. Without it, the largest error of GaAs's rebuilt Hamiltonian moves by 1e-5 hartree.
_TAIL = 1e-4
_FEWEST_POINTS = 4  # of a spline


def is_vps(source: Source) -> bool:
    """Whether the file has a pseudopotential's blocks. A ``.pao`` file has the same keys, but not those."""
    return source.has_line(r"<project\.energies|<Pseudo\.Potentials")


def read_vps(source: Source, element: str | None = None) -> Pseudopotential:
    """The pseudopotential of a file, which must be for `element` if that is given."""
    return Vps(source, element).pseudopotential()


class Vps:
    """A ``.vps`` file, whose valence charge and core density are of use even if its other tables are not.

    `core` is the table (r, ρ), or None if there is no core correction or `with_core` is false.
    """

    def __init__(self, source: Source, element: str | None = None, with_core: bool = True) -> None:
        self._source = source
        self._keys = Keywords(source, first_counts=True)
        self._nucleus = self._keys["AtomSpecies"].real(1)
        own = element_of_number(round(self._nucleus))
        if own and element and own != element:
            raise source.error(f"this pseudopotential is for {own}, not for {element}")
        self.core = self._core() if with_core else None

    @property
    def valence(self) -> float | None:
        """The charge of the nucleus less the core's electrons, or None if the file does not say."""
        if "valence.electron" not in self._keys:
            return None
        # The atom that the file was made from may have been an ion.
        charge = self._nucleus - self._keys.real("total.electron", self._nucleus)
        return self._keys["valence.electron"].real(1) + charge

    def pseudopotential(self) -> Pseudopotential:
        """All of it. The two projectors of j = l ± ½ are averaged, as in a run without spin-orbit coupling."""
        keys = self._keys
        if (valence := self.valence) is None:
            raise self._source.cut_off("the key valence.electron")
        copies = 2 if keys.flag("j.dependent.pseudo.potentials") else 1
        momenta, energies = self._energies(copies)
        columns = table(keys.block("Pseudo.Potentials"), 3 + copies * len(momenta)).T
        r = columns[1]
        functions = columns[3:].reshape(len(momenta), copies, len(r))
        projectors = []
        couplings = []
        with located(self._source.name):
            for l, energy, function in zip(momenta, energies, functions, strict=True):
                weights = np.array([l + 1, l]) / (2 * l + 1) if copies == 2 else np.ones(1)
                if (weights @ function).any() and weights @ energy:
                    projectors.append(_projector(l, r, weights @ function))
                    couplings.append(weights @ energy)
        return Pseudopotential(
            valence,
            (r, columns[2]),
            projectors,
            couplings,
            core=self.core,
            functional=_FUNCTIONALS.get(keys.word("xc.type", "").lower()),
            name=self._source.basename,
        )

    def _energies(self, copies: int) -> tuple[list[int], FloatArray]:
        """The l of each projector, and its energy for each j."""
        lines = self._keys.block("project.energies")
        if not lines or lines[0].whole(0, "the number of projectors") != len(lines) - 1:
            raise self._keys["<project.energies"].error("expected a count, and then as many projectors")
        momenta = [line.whole(0, "a projector's l", 0, _HIGHEST_L) for line in lines[1:]]
        return momenta, table(lines[1:], 1 + copies)[:, 1:]

    def _core(self) -> tuple[FloatArray, FloatArray] | None:
        if not self._keys.flag("charge.pcc.calc"):
            # A file that is cut off before the switch must not pass for one without.
            self._keys.block("Pseudo.Potentials")
            return None
        _, r, density = table(self._keys.block("density.PCC"), 3).T
        return r, density


def _projector(l: int, r: FloatArray, values: FloatArray) -> Shell:
    last = np.flatnonzero(np.abs(values) > _TAIL * np.abs(values).max())[-1]
    end = max(last + 2, _FEWEST_POINTS)
    return Shell(l, r[:end], values[:end])
