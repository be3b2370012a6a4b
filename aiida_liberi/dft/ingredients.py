"""What went into a run's Hamiltonian, beside its atoms and its orbitals."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from aiida_liberi.dft.bands.sampling import Sampling
from aiida_liberi.dft.matrices.blocks import Blocks
from aiida_liberi.dft.pseudopotential import Pseudopotential
from aiida_liberi.engine.basis import Shell


@dataclass(frozen=True)
class HubbardShell:
    """Dudarev's term U/2 Σ_spin tr(n - n²) for one shell of each atom of a species. `u` is U - J, in hartree.

    Where `orbital` is the number of a shell in the species' basis, from 0, n is that shell's block of (DS + SD)/2:
    the dual form. Where it is a `Shell` p, n is ⟨p|D|p⟩.
    """

    species: str
    orbital: int | Shell
    u: float


Hubbard = tuple[HubbardShell, ...]  # empty for a run without +U


@dataclass(frozen=True, kw_only=True)
class Verdict:
    """What the check of a run's Hamiltonian found.

    Attributes
    ----------
    difference
        The largest element of H less the rebuilt one and a smooth potential, in hartree. None if it was not rebuilt.
    unchecked
        What could not be checked, in words.
    """

    difference: float | None
    unchecked: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False, kw_only=True)
class Ingredients:
    """What is known of how a run made its Hamiltonian H₀.

    Attributes
    ----------
    functional
        Its name in `dft.functionals`.
    pseudopotentials
        Those of the species for which they are known. A ghost has none.
    valences
        The valence charge of each species for which it is known, even if its pseudopotential is not.
    hubbard
        The Hubbard term in H₀.
    density
        The density matrices D₀ that built H₀, in the standard order and with occupations from 0 to 1. They hold the
        links that H₀ has, which is enough for the density and too few for exchange.
    entropy_term
        The -TS that goes with `density`, in hartree.
    sampling
        The run's own k points and smearing.
    verdict
        None until H₀ has been checked against all this.
    """

    functional: str = "pbe"
    pseudopotentials: Mapping[str, Pseudopotential] = field(default_factory=dict)
    valences: Mapping[str, float] = field(default_factory=dict)
    hubbard: Hubbard = ()
    density: Blocks | None = None
    entropy_term: float | None = None
    sampling: Sampling | None = None
    verdict: Verdict | None = None
