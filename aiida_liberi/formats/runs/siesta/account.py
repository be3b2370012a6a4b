"""What one file says of a SIESTA run's settings, and how an ``.fdf`` says it."""

from collections.abc import Callable
from dataclasses import dataclass, field

from aiida_liberi.errors import InputError
from aiida_liberi.formats.runs import assembly
from aiida_liberi.formats.runs.siesta.hubbard import Asked, asked_by_input
from aiida_liberi.formats.runs.siesta.xc import Term, functional_of_terms, terms_of_input
from aiida_liberi.formats.structures.fdf import Fdf
from aiida_liberi.formats.text.source import number

SETUP_ONLY = "HSetupOnly wrote the Hamiltonian of the free atoms' densities, which is not self-consistent"
HARRIS = (
    "the Harris functional keeps the Hamiltonian of the free atoms' densities, which is not self-consistent"
)
EXCITED = "SingleExcitation made it an excited state, and not the ground state of its Hamiltonian"
TIME_DEPENDENT = "it is a time-dependent run (TDED), whose electrons are not in their ground state"
POTENTIAL_SHIFT = "DFTU.PotentialShift makes its U a fixed shift, which is not the usual form of DFT+U"
TRANSPORT = f"{assembly.TRANSPORT} (transiesta)"

FIELD = "a field"
DIPOLE = "a dipole correction"
GATE = "a gate"
USER_POTENTIAL = "a potential of the user's"

_OFF = ("none", "no", "n", "f", "false", "off")


@dataclass(frozen=True, kw_only=True)
class Account:
    """The settings according to the file `place`. None stands for one on which the file is silent.

    Attributes
    ----------
    fdf
        Its entries, for the species and the atoms.
    refusals
        The reasons why a run with these settings cannot be used.
    has_hubbard, hubbard
        Whether there is a Hubbard term, and its shells as far as the file gives them.
    fixes_spin, moment
        Whether up minus down electrons was fixed, and to which number.
    occupation
        "FD", "MP" or "COLD", and the order of the second.
    external
        The potentials from outside.
    """

    place: str = field(compare=False)
    fdf: Fdf | None = field(default=None, compare=False)
    functional: str | None = None
    refusals: tuple[str, ...] = ()
    has_hubbard: bool | None = None
    hubbard: Asked = ()
    fixes_spin: bool | None = None
    moment: float = 0.0
    occupation: tuple[str, int] | None = None
    external: tuple[str, ...] = ()

    @property
    def placed_refusals(self) -> list[str]:
        """The refusals, each with the file that gives it."""
        return [f"{reason} ({self.place})" for reason in self.refusals]


def functional_or_refusal(terms: Callable[[], list[Term]]) -> tuple[str | None, list[str]]:
    """The functional of some terms if they make one that we have, and otherwise why they do not."""
    try:
        found = terms()
        return (functional_of_terms(found) if found else None), []
    except InputError as error:
        return None, [str(error)]


def account_of_input(fdf: Fdf) -> Account:
    """What an input, or SIESTA's copy of one, says. If a part of it is missing, it sets no defaults."""
    functional, refusals = functional_or_refusal(lambda: terms_of_input(fdf))
    try:
        hubbard = asked_by_input(fdf)
    except InputError as error:
        hubbard = ()
        refusals.append(f"its block for DFT+U cannot be read: {error}")
    if hubbard and fdf.flag("DFTU.PotentialShift", "LDAU.PotentialShift"):
        refusals.append(POTENTIAL_SHIFT)
    names_spin = fdf.complete or "Spin.Fix" in fdf or "FixSpin" in fdf
    return Account(
        place=fdf.source.name,
        fdf=fdf,
        functional=functional,
        refusals=(*refusals, *_other_refusals(fdf)),
        has_hubbard=bool(hubbard) if hubbard or fdf.complete else None,
        hubbard=hubbard,
        fixes_spin=fdf.flag("Spin.Fix", "FixSpin") if names_spin else None,
        moment=next((fdf[label].real(1) for label in ("Spin.Total", "TotalSpin") if label in fdf), 0.0),
        occupation=_occupation(fdf),
        external=_external(fdf),
    )


def _other_refusals(fdf: Fdf) -> list[str]:
    applies = {
        SETUP_ONLY: fdf.flag("HSetupOnly"),
        HARRIS: fdf.flag("Harris.Functional"),
        EXCITED: fdf.flag("SingleExcitation"),
        TIME_DEPENDENT: fdf.word("MD.TypeOfRun", "").upper() == "TDED",
        TRANSPORT: fdf.word("SolutionMethod", "").lower().startswith("transi"),
    }
    return [reason for reason, found in applies.items() if found]


def _occupation(fdf: Fdf) -> tuple[str, int] | None:
    if not fdf.complete and "OccupationFunction" not in fdf:
        return None
    order = fdf["OccupationMPOrder"].whole(1, "the order", 0, 100) if "OccupationMPOrder" in fdf else 1
    return fdf.word("OccupationFunction", "FD").upper(), order


def _external(fdf: Fdf) -> tuple[str, ...]:
    dipole = fdf.word("Slab.DipoleCorrection", "true").lower().strip(".")
    applies = {
        FIELD: _has_field(fdf),
        DIPOLE: "Slab.DipoleCorrection" in fdf and dipole not in _OFF,
        GATE: "Geometry.Charge" in fdf or "ChargeGeometries" in fdf,
        USER_POTENTIAL: "Geometry.Hartree" in fdf or "HartreeGeometries" in fdf,
    }
    return tuple(name for name, found in applies.items() if found)


def _has_field(fdf: Fdf) -> bool:
    label = "ExternalElectricField"
    if label not in fdf:
        return False
    lines = fdf.block(label) if fdf[label].key == "%block" else [fdf[label]]
    return any(number(word.strip("[],")) for line in lines for word in line.words)
