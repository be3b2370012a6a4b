"""What ABACUS's parameters say of the terms in its Hamiltonian."""

import numpy as np

from aiida_liberi.dft.functionals import parts_of
from aiida_liberi.formats.pseudopotentials.upf_functionals import functional_spelt
from aiida_liberi.formats.runs import assembly
from aiida_liberi.formats.runs.abacus.account import Account
from aiida_liberi.formats.runs.records import Evidence
from aiida_liberi.formats.structures.abacus_input import Parameters
from aiida_liberi.formats.text.source import warn

_SWITCHES = {
    "lspinorb": assembly.SPINORS,
    "noncolin": assembly.SPINORS,
    "use_paw": assembly.PAW,
    "ocp": f"{assembly.CONSTRAINED} (ocp)",
    "sc_mag_switch": f"{assembly.CONSTRAINED} (sc_mag_switch)",
    "dft_plus_dmft": "it is a DFT+DMFT run (dft_plus_dmft), whose self-energy cannot be taken out",
    "deepks_scf": "its functional is DeePKS (deepks_scf), which is no LDA or GGA",
    "rdmft": "its functional is one of the density matrix (rdmft), and no LDA or GGA",
}
_TERMS = {
    "t_in_h": "kinetic energy",
    "vl_in_h": "local potential",
    "vnl_in_h": "nonlocal pseudopotential",
    "vh_in_h": "Hartree potential",
    "vion_in_h": "ions' potential",
}
# libxc's numbers for the two parts of PBE and their own parameters (κ, μ and β, γ, B), which are ABACUS's defaults.
_PBE_PARAMETERS = {
    "xc_exch_ext": (101, 0.804, 0.21951497),
    "xc_corr_ext": (130, 0.06672455, 0.03109069, 1.0),
}
_PRINTED_DIGITS = 1e-4  # relative


def refusals(parameters: Parameters) -> list[str]:
    """The reasons not to use a run that had these parameters."""
    reasons = [reason for name, reason in _SWITCHES.items() if parameters.flag(name)]
    for name, term in _TERMS.items():
        if name in parameters and not parameters.flag(name):
            reasons.append(f"its Hamiltonian lacks the {term} ({name} 0)")
    if parameters.real("nspin", 1) == 4:
        reasons.append(assembly.SPINORS)
    if "tddft" in parameters.word("esolver_type", "").lower():
        reasons.append("it is a time-dependent run (esolver_type)")
    if (spelt := _named_functional(parameters)) and not functional_spelt(spelt):
        reasons.append(_not_semilocal(spelt, "dft_functional"))
    for name, usual in _PBE_PARAMETERS.items():
        own = parameters.reals(name)
        if len(own) > 1 and (len(own) != len(usual) or not np.allclose(own, usual, _PRINTED_DIGITS)):
            reasons.append(f"its functional has parameters of its own ({name}): name one with dft_functional")
    return reasons


def functional_of(account: Account, pseudopotentials: dict[str, str]) -> tuple[str, Evidence, str, list[str]]:
    """The run's functional, the evidence and the place of that, and the reasons to refuse it.

    `pseudopotentials` has the functional that each file spells, by the file's name. They set the default.
    """
    parameters = account.parameters
    evidence = Evidence.RECORD if "dft_functional" in account.recorded else Evidence.INPUT
    if spelt := _named_functional(parameters):
        name = functional_spelt(spelt) or "pbe"
        return name, evidence, parameters.lines["dft_functional"].file, _other_temperature(name, parameters)
    # The log comes first: the files that are at hand may not be those that the run read.
    logged = account.log.values("exchange-correlation functional")
    places = dict.fromkeys(logged, str(account.log.path)) or {
        spelt: place for place, spelt in pseudopotentials.items()
    }
    if not places:
        return "pbe", Evidence.NONE, "", []
    names = {functional_spelt(spelt) for spelt in places}
    reasons = [_not_semilocal(spelt, place) for spelt, place in places.items() if not functional_spelt(spelt)]
    spelt, place = next(iter(places.items()))
    if len(names) > 1:
        evidence = Evidence.NONE
    elif not logged:
        evidence = Evidence.INPUT
    return functional_spelt(spelt) or "pbe", evidence, place, reasons


def external_potentials(parameters: Parameters) -> tuple[str, ...]:
    """The potentials from outside. It warns of a solvent."""
    has_sawtooth = parameters.flag("efield_flag")
    applied = {
        "a field": has_sawtooth and parameters.real("efield_amp", 0.0) != 0,
        "a dipole correction": has_sawtooth and parameters.flag("dip_cor_flag"),
        "a gate": parameters.flag("gate_flag"),
        "a solvent": parameters.flag("imp_sol"),
    }
    if applied["a solvent"]:
        warn(f"{parameters.lines['imp_sol'].place}: the solvent does not respond to a change of the density")
    return tuple(name for name, is_on in applied.items() if is_on)


def _named_functional(parameters: Parameters) -> str | None:
    """The value of ``dft_functional``, or None if it leaves the choice to the pseudopotentials."""
    name = parameters.word("dft_functional", "default")
    return None if name.lower() in ("default", "none") else name


def _other_temperature(name: str, parameters: Parameters) -> list[str]:
    """The reason to refuse a functional of the warm electron gas, which we evaluate at T = 0."""
    if parameters.real("xc_temperature", 0.0) and any(
        "ksdt" in part or "gdsmfb" in part for part in parts_of(name)
    ):
        return ["its functional depends on the temperature (xc_temperature)"]
    return []


def _not_semilocal(spelt: str, place: str) -> str:
    return (
        f"its functional is {spelt} ({place}), which is no LDA or GGA that is known here: a hybrid or a meta-GGA "
        "cannot be taken out of a Hamiltonian, so run it again with dft_functional pbe"
    )
