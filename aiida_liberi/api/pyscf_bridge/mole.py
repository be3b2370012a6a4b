"""A PySCF molecule with real atoms, whose integrals come from this package and not from Gaussians."""

import re
from typing import Any, NoReturn, Self

import numpy as np
from pyscf import ao2mo, gto

from aiida_liberi.api.pyscf_bridge.integrals import Integrals
from aiida_liberi.engine.basis import LETTERS
from aiida_liberi.engine.conventions import Convention
from aiida_liberi.engine.electrons.hamiltonian import pseudo_species
from aiida_liberi.errors import InputError


class UnsupportedError(InputError, NotImplementedError):
    """PySCF was asked for something that the object of `to_pyscf` cannot give."""


def refuse(what: str) -> NoReturn:
    """Raise the error for a feature that needs PySCF's own basis functions."""
    raise UnsupportedError(
        f"{what} needs PySCF's own Gaussians, but the orbitals of to_pyscf are numerical tables. PySCF has only "
        "their overlap, core Hamiltonian, multipoles and repulsion integrals, at this one geometry"
    )


def refuse_moving() -> NoReturn:
    """Raise the error for a change of the atoms or the basis."""
    raise UnsupportedError(
        "the integrals of to_pyscf belong to one geometry and one basis: make a new System, and call it again"
    )


class TabulatedMole(gto.Mole):
    """The atoms, labels and integrals of a `System`.

    It has no table of Gaussians, and reading that table is an error. So whatever in PySCF would compute with
    Gaussians says why it cannot, and does not return zeros.
    """

    _integrals: Integrals

    @classmethod
    def of(cls, integrals: Integrals) -> Self:
        """The molecule of some integrals."""
        system, own = integrals.system, integrals.hamiltonian
        names = [
            f"GHOST-{element}" if atom in system.ghosts and element != "X" else element
            for atom, element in enumerate(system.elements)
        ]
        atoms = list(zip(names, system.positions.tolist(), strict=True))
        charge = int(system.charges.sum()) - own.electrons
        # PySCF builds no atoms without a basis, so they get one that is never used.
        stand_in = {name: [[0, [1.0, 1.0]]] for name in names}
        plain = gto.M(atom=atoms, unit="bohr", basis=stand_in, charge=charge, spin=own.spin, dump_input=False)
        plain.basis, plain._basis, plain._bas = {}, {}, plain._bas[:0]
        plain.incore_anyway, plain.enuc = True, own.constant
        mol = plain.view(cls)
        mol._integrals = integrals
        if mol._unknown_ions():
            mol.charge, mol.nelectron = 0, own.electrons
        return mol

    _bas = _basis = property(lambda _: refuse("this method"), lambda *_: refuse("this method"))

    @property
    def nbas(self) -> int:
        return int(self.aoslice_by_atom()[-1, 1])

    def nao_nr(self, cart: bool | None = None) -> int:
        return self._integrals.system.size

    def aoslice_by_atom(self, ao_loc: Any = None) -> np.ndarray:
        system = self._integrals.system
        shells = np.cumsum([0, *(len(system.bases[label].shells) for label in system.symbols)])
        return np.column_stack([shells[:-1], shells[1:], system.offsets[:-1], system.offsets[1:]])

    aoslice_nr_by_atom = offset_ao_by_atom = offset_nr_by_atom = aoslice_by_atom

    def sph_labels(self, fmt: bool | str | None = True, base: int = 0) -> list[Any]:
        """PySCF's labels, such as ``0 O 2px``. Shells are numbered from l + 1, as PySCF numbers them."""
        labels = []
        for label in Convention(self._integrals.system, self._integrals.convention).labels:
            ((atom, letter, rank, harmonic),) = re.findall(r"(?s)^(\d+) .* ([spdfghi])(\d+) ?(\S*)$", label)
            shell = f"{int(rank) + LETTERS.index(letter)}{letter}"
            labels.append(
                (int(atom) + base, self.atom_symbol(int(atom)), shell, harmonic.replace("3z2-r2", "z^2"))
            )
        return (
            [(fmt if isinstance(fmt, str) else "%d %s %s%-4s") % label for label in labels] if fmt else labels
        )

    spheric_labels = sph_labels

    def atom_charges(self) -> np.ndarray:
        return np.array([self.atom_charge(atom) for atom in range(self.natm)])

    def atom_charge(self, atm_id: int) -> int:
        if self._integrals.system.symbols[atm_id] in (unknown := self._unknown_ions()):
            raise UnsupportedError(
                f"the charge of the ion {unknown[0]} is unknown, because it has pseudo-orbitals: atomic charges, "
                "dipoles and an automatic frozen core need an all-electron basis"
            )
        return int(super().atom_charge(atm_id))

    def energy_nuc(self, charges: Any = None, coords: Any = None) -> float:
        if charges is None and coords is None:
            return self._integrals.hamiltonian.constant
        return float(super().energy_nuc(charges, coords))

    def intor(
        self,
        intor: str,
        comp: int | None = None,
        hermi: int = 0,
        aosym: str = "s1",
        out: Any = None,
        shls_slice: Any = None,
        grids: Any = None,
    ) -> np.ndarray:
        """A whole array of integrals, by libcint's name. ``int1e_nuc`` is the core Hamiltonian less T."""
        name, own = re.sub("^c|_sph$", "", intor), self._integrals.hamiltonian
        if shls_slice is not None or self.cart:
            refuse(f"a slice or a Cartesian form of {intor}")
        if name == "int2e" and str(aosym).removeprefix("s") in ("1", "4", "8"):
            packed = self._integrals.repulsion(float(self.omega))
            return np.asarray(ao2mo.restore(aosym, packed, self.nao_nr()))
        if name in ("int1e_r", "int1e_rr", "int1e_r2"):
            shift = np.column_stack([-self._env[gto.PTR_COMMON_ORIG :][:3], np.eye(3)])
            moments = np.tensordot(shift, self._integrals.multipoles, (1, 0))
            second = np.einsum("bc,acij->abij", shift, moments)
            forms = {
                "int1e_r": moments[:, 0],
                "int1e_rr": second.reshape(9, *own.core.shape),
                "int1e_r2": np.trace(second),
            }
            return np.ascontiguousarray(forms[name] + forms[name].swapaxes(-1, -2)) / 2
        if name == "int1e_ovlp":
            return own.overlap.copy()
        if name in ("int1e_kin", "int1e_nuc") and own.kinetic is not None:
            return own.kinetic.copy() if name == "int1e_kin" else own.core - own.kinetic
        refuse(f"the integral {intor}")

    def eval_gto(self, *args: Any, **options: Any) -> NoReturn:
        refuse("evaluating orbitals on a grid, as DFT does,")

    eval_ao = eval_gto

    def build(self, *args: Any, **options: Any) -> Self:
        """Take a new charge, spin, verbosity or memory limit. All else belongs to the integrals."""
        self.set(
            **{key: options.pop(key) for key in ("charge", "spin", "verbose", "max_memory") if key in options}
        )
        positions = [list(atom[1]) for atom in self.atom] if isinstance(self.atom, list) else None
        moved = positions != self._integrals.system.positions.tolist() or self.basis or self.ecp
        if self.symmetry or options.get("symmetry"):
            refuse("point-group symmetry")
        if moved or set(options) - {"dump_input", "parse_arg", "symmetry"}:
            refuse_moving()
        return self

    kernel = build

    def set_geom_(self, *args: Any, **options: Any) -> NoReturn:
        refuse_moving()

    def copy(self, deep: bool = True) -> Self:
        """A copy that shares the integrals, which never change."""
        twin = self._plain().copy(deep).view(type(self))
        twin._integrals = self._integrals
        return twin

    def dumps(self) -> str:
        """The atoms as JSON, for PySCF's checkpoint files."""
        return str(self._plain().dumps())

    def __getstate__(self) -> tuple[str, Integrals]:
        return self.dumps(), self._integrals

    def __setstate__(self, state: tuple[str, Integrals]) -> None:
        self.__dict__.update(vars(gto.loads(state[0])), _integrals=state[1])

    def _plain(self) -> gto.Mole:
        """An ordinary molecule with these atoms, and no functions."""
        plain = self.view(gto.Mole)
        del plain._integrals
        return plain

    def _unknown_ions(self) -> list[str]:
        """The species whose pseudopotential may stand for core electrons, so that its charge is not Z."""
        system = self._integrals.system
        beyond_helium = {label for label, z in zip(system.symbols, system.charges, strict=True) if z > 2}
        return [label for label in pseudo_species(system) if label in beyond_helium]
