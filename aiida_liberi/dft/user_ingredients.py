"""Check what a user says of a `Run` that is made from arrays, and turn it into `Ingredients`."""

from collections.abc import Mapping, Sequence
from numbers import Integral

import numpy as np

from aiida_liberi.dft.bands.filling import Filling
from aiida_liberi.dft.bands.sampling import Sampling
from aiida_liberi.dft.ingredients import Hubbard, HubbardShell
from aiida_liberi.dft.matrices.blocks import Blocks
from aiida_liberi.dft.pseudopotential import Pseudopotential
from aiida_liberi.engine.basis import Shell
from aiida_liberi.engine.common.arrays import real_array
from aiida_liberi.engine.system import System
from aiida_liberi.errors import InputError

HubbardTerms = Mapping[str, Mapping[int | Shell, float]]

_LARGEST_U = 0.75  # hartree, or 20 eV. A larger one was surely given in eV.
_MOST_POINTS = 10**6
WRONG_COUNT = 1e-3  # of the electrons


def checked_species(system: System, given: object, what: str) -> dict:
    """A mapping whose keys are species of the system."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise InputError(f"{what} must be a mapping from species, not {type(given).__name__}")
    for label in given:
        if label not in system.bases:
            raise InputError(f"{what} is given for {label!r}, but the species are {list(system.bases)}")
    return dict(given)


def checked_pseudopotentials(system: System, given: object) -> dict[str, Pseudopotential]:
    """The pseudopotential of some species."""
    pseudopotentials = checked_species(system, given, "a pseudopotential")
    for label, own in pseudopotentials.items():
        if not isinstance(own, Pseudopotential):
            raise InputError(
                f"the pseudopotential of {label} must be a Pseudopotential, such as read_pseudopotential "
                f"returns, not {type(own).__name__}"
            )
    return pseudopotentials


def checked_hubbard(system: System, given: object) -> Hubbard:
    """The shells of `HubbardTerms` whose U is not zero."""
    shells = []
    for label, terms in checked_species(system, given, "U").items():
        if not isinstance(terms, Mapping):
            raise InputError(f"the U of {label} must be a mapping from a shell to its U, such as {{4: 0.15}}")
        for orbital, value in terms.items():
            u = real_array(value, f"the U of {label}")
            if u.ndim or abs(u) > _LARGEST_U:
                raise InputError(
                    f"the U of {label} is in hartree, and must be up to {_LARGEST_U:g}, not {value}"
                )
            shells.append(HubbardShell(label, checked_orbital(system, label, orbital), float(u)))
    return tuple(shell for shell in shells if shell.u)


def checked_orbital(system: System, label: str, orbital: object) -> int | Shell:
    """The shell of a species that has a U: a projector, or a number in its basis."""
    if isinstance(orbital, Shell):
        return orbital
    count = len(system.bases[label].shells)
    if isinstance(orbital, bool) or not isinstance(orbital, Integral) or not 0 <= int(orbital) < count:
        raise InputError(
            f"a shell of {label} with a U must be its number in the basis, from 0 to {count - 1}, "
            f"or a Shell to project on, not {orbital!r}"
        )
    return int(orbital)


def checked_sampling(system: System, kmesh: tuple[int, int, int], kshift: Sequence[float] | None) -> Sampling:
    """The k points of a mesh that is shifted by some share of its steps."""
    if np.prod(kmesh, dtype=float) > _MOST_POINTS:
        raise InputError(f"the run's k mesh may have at most {_MOST_POINTS:,} points, but is {list(kmesh)}")
    shift = real_array((0, 0, 0) if kshift is None else kshift, "kshift")
    if shift.shape != (3,):
        raise InputError("kshift must be three numbers, in steps of the mesh")
    return Sampling.of_mesh(kmesh, shift).reduced_for(system)


def checked_density(matrices: Blocks, overlap: Blocks, filling: Filling) -> Blocks:
    """A user's density matrices, which count electrons, with occupations from 0 to 1 on the overlap's links."""
    if len(matrices) != filling.spin.channels:
        raise InputError(
            f"there are {len(matrices)} density matrices, but {filling.spin.channels} Hamiltonians"
        )
    density = matrices.on(overlap.pattern)
    electrons = float((density.values @ overlap.values[0]).sum())
    if abs(electrons - filling.electrons) > WRONG_COUNT * filling.electrons:
        raise InputError(
            f"the density matrix holds {electrons:.4g} electrons, but the run has {filling.electrons:g}. With one "
            "spin it must hold both electrons of a level, and a crystal's needs a block for each of the cells"
        )
    symmetric = (density.values + density.transposed().values) / 2
    return Blocks(density.pattern, symmetric / filling.spin.electrons_per_level)
