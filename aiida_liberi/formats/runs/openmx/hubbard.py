"""The Hubbard term that an OpenMX input asks for."""

from collections.abc import Mapping

from aiida_liberi.dft.ingredients import Hubbard, HubbardShell
from aiida_liberi.engine.basis import Basis
from aiida_liberi.errors import InputError
from aiida_liberi.formats.text.keywords import Keywords
from aiida_liberi.formats.text.source import Line, quoted

HARTREE = 27.2113845  # in eV, as OpenMX has it
_VALUES = "Hubbard.U.values"
_LETTERS = "spdfghi"


def hubbard_terms(keys: Keywords, bases: Mapping[str, Basis]) -> tuple[list[Hubbard], list[str]]:
    """The terms that the run may have had, the likeliest first, and why the input's own cannot be used."""
    is_on = keys.flag("scf.Hubbard.U")
    try:
        lines = keys.block(_VALUES) if f"<{_VALUES}" in keys else []
        term = tuple(shell for line in lines for shell in _shells(line, bases))
    except InputError as error:
        return [()], [f"its DFT+U values cannot be read ({error})"] if is_on else []
    if not is_on:
        return [(), term] if term else [()], []
    if form := _other_form(keys, bool(term)):
        return [()], [
            f"it is a DFT+U run with {form}, and only the dual occupations of scf.DFTU.Type 1 can be taken out of "
            "a Hamiltonian: run it again with those, or without +U"
        ]
    return [term, ()] if term else [()], []


def _other_form(keys: Keywords, has_u: bool) -> str | None:
    """The setting that makes the term another than Dudarev's with dual occupations."""
    if (kind := keys.real("scf.DFTU.Type", 1)) != 1:
        return f"scf.DFTU.Type {kind:g}" + (" and scf.Yukawa" if keys.flag("scf.Yukawa") else "")
    occupation = keys.word("scf.Hubbard.Occupation", "dual")
    return f"scf.Hubbard.Occupation {occupation}" if has_u and occupation.lower() != "dual" else None


def _shells(line: Line, bases: Mapping[str, Basis]) -> list[HubbardShell]:
    """The shells with a U in a line such as ``Ni 1s 0.0 2s 0.0 1p 0.0 1d 4.0``."""
    species = line.words[0]
    if species not in bases:
        raise line.error(f"there is no species {quoted(species)}")
    momenta = [shell.l for shell in bases[species]]
    names = [f"{momenta[: i + 1].count(l)}{_LETTERS[l]}" for i, l in enumerate(momenta)]
    given = [word.lower() for word in line.words[1::2]]
    # OpenMX takes the values of a full line in the order of its shells, whatever they are called.
    if len(given) == len(names):
        given = names
    shells = []
    for i, name in enumerate(given):
        if u := line.real(2 + 2 * i, "a U in eV"):
            if name not in names:
                raise line.error(f"the basis of {species} has no shell {quoted(name)}")
            shells.append(HubbardShell(species, names.index(name), u / HARTREE))
    return shells
