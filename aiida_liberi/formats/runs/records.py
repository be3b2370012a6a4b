"""What a run's files say beside its matrices, and what they leave open for the check of its Hamiltonian to decide.

A *record* is what the code itself wrote of the run, such as its log. An *input* is the user's file, which may have
been edited since or never been used. A reader puts its best belief into the `Run`, and its doubts here.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum

from aiida_liberi.dft.ingredients import Hubbard
from aiida_liberi.engine.common.arrays import FloatArray


class Evidence(Enum):
    """Where a belief comes from."""

    RECORD = "record"
    INPUT = "input"
    NONE = "none"  # it is a guess


@dataclass(frozen=True, eq=False)
class PrintedLevels:
    """The eigenvalues that the code wrote to the file `place`.

    `points` are rows of k in reciprocal vectors. `levels` are the lowest ones, (spins, points, bands) in hartree.
    """

    place: str
    points: FloatArray
    levels: FloatArray


@dataclass(frozen=True, eq=False, kw_only=True)
class Records:
    """A reader's doubts.

    Attributes
    ----------
    functional_evidence, functional_place
        Where the run's functional comes from, and the file that names it.
    functionals
        The functionals that this code offers, of which the check may take another.
    hubbards
        Other Hubbard terms that the run may have had. The empty one says that it may have had none.
    moments
        Other fixed moments that it may have had. None says that the moment may have been free.
    shifted_spin
        Whether the down H may still hold a multiple of S that the code added for a fixed moment.
    objections
        Reasons to refuse the run that only an input gives. They count unless the rebuilt Hamiltonian agrees.
    unconverged
        Whether the files show that the run did not converge. The reader has warned of that.
    external
        The potentials from outside that the files name, such as "a field", "a dipole correction" or "a solvent".
    folded
        Whether the matrices, and the density matrices, are those of Γ in a cell whose images overlap.
    printed
        The code's own eigenvalues.
    missing
        For each species whose pseudopotential could not be read, why not.
    """

    functional_evidence: Evidence = Evidence.RECORD
    functional_place: str = ""
    functionals: tuple[str, ...] = ()
    hubbards: tuple[Hubbard, ...] = ()
    moments: tuple[float | None, ...] = ()
    shifted_spin: bool = False
    objections: tuple[str, ...] = ()
    unconverged: bool = False
    external: tuple[str, ...] = ()
    folded: bool = False
    printed: PrintedLevels | None = None
    missing: Mapping[str, str] = field(default_factory=dict)
