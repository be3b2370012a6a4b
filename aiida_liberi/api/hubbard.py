"""Hubbard parameters: the interaction within one shell of an atom."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from aiida_liberi.api.arguments import prepare
from aiida_liberi.engine import hubbard as shell_integrals
from aiida_liberi.engine.basis import Basis, Shell
from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.conventions import Convention
from aiida_liberi.engine.hubbard import Hubbard
from aiida_liberi.engine.settings import TIGHTEST, Settings
from aiida_liberi.engine.system import System
from aiida_liberi.errors import AccuracyWarning, InputError, InputWarning
from aiida_liberi.formats.orbitals import load_basis
from aiida_liberi.formats.orbitals.request import Request
from aiida_liberi.formats.systems.assignment import split_label
from aiida_liberi.formats.text.source import PathLike
from aiida_liberi.stages.accuracy import warn_if_missed


def hubbard(
    shell: Shell | Basis | PathLike,
    tolerance: float = 1e-6,
    omega: float | None = None,
    harmonics: str = "real",
    convention: str = "standard",
    *,
    settings: Mapping[str, Any] | None = None,
) -> Hubbard:
    """A shell's Slater integrals `F`, its `U` and `J`, and the whole U `matrix`, in hartree.

    Bare values are not those of a solid, whose other electrons screen U to a fraction of them.

    Parameters
    ----------
    shell
        A `Shell`, a `Basis` of one shell, or a file or name with the shell after a colon: ``"Fe6.0S.pao:d1"`` is
        that file's first d shell, and ``"Fe=gpaw:dzp:d2"`` the second of that basis.
    tolerance
        The largest absolute error of any of the results.
    harmonics
        Those of the matrix: ``"real"``, in the order and signs of `convention`; or ``"complex"``, for m = -l…l
        with the Condon-Shortley phase.

    The other parameters are those of `eri`.
    """
    from aiida_liberi.api.integrals import eri

    atom = lone_shell(shell)
    chosen, _ = prepare(atom, tolerance, omega, 1, settings)
    harmonic_rows(atom, harmonics, convention)
    report: dict[str, Any] = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)  # the warning below is about the F^k
        integrals = eri(atom, workers=1, settings=for_integrals(atom, chosen).to_dict(), report=report)
    result = from_integrals(atom, integrals, report["error_estimate"], harmonics, convention)
    warn_if_missed(result.error_estimate, "a Slater integral", chosen, atom)
    return result


def lone_shell(shell: Shell | Basis | PathLike) -> System:
    """One atom that has only this shell. The argument is that of `hubbard`."""
    if isinstance(shell, str | os.PathLike):
        element, source = split_label(os.fspath(shell))
        basis = load_basis(source, element=element)
        # The selection d2 takes two shells, and the last of them is the one named d2.
        if Request.parse(source).select is not None and len({each.l for each in basis}) == 1:
            basis = Basis(basis.shells[-1:], basis.name, basis.element, pseudo=basis.pseudo)
    elif isinstance(shell, Shell | Basis):
        basis = Basis([shell]) if isinstance(shell, Shell) else shell
    else:
        raise InputError(f"the shell must be a Shell, a Basis or a file's name, not {type(shell).__name__}")
    label = basis.element or "X"
    atom = System([label], [[0, 0, 0]], {label: basis})
    if abs((norm := shell_of(atom).norm) - 1) > 1e-3:
        message = (
            f"the shell has a norm of {norm:.4g}, and not 1, which multiplies its integrals by {norm**2:.4g}"
        )
        warnings.warn(f"{message}: normalise it, as in FILE:d1:normalize", InputWarning, stacklevel=3)
    return atom


def shell_of(atom: System) -> Shell:
    """The only shell of a lone atom. Any other system is an error."""
    if atom.periodic or len(atom.symbols) > 1:
        raise InputError(
            "Hubbard parameters are those of one shell, so the structure must be one atom and no cell"
        )
    basis = atom.bases[atom.symbols[0]]
    if len(basis.shells) > 1:
        raise InputError(
            f"Hubbard parameters are those of one shell, but {basis.name} has {basis.composition}: "
            "name one, as in FILE:d1 for the first d shell"
        )
    return basis.shells[0]


def for_integrals(atom: System, settings: Settings) -> Settings:
    """The settings for the shell's integrals, such that the F^k meet the tolerance of `settings`."""
    needed = settings.tolerance / shell_integrals.error_gain(shell_of(atom).l)
    return replace(settings, tolerance=max(float(f"{needed:.2g}"), TIGHTEST))


def from_integrals(
    atom: System, integrals: FloatArray, error: float, harmonics: str = "real", convention: str = "standard"
) -> Hubbard:
    """The parameters of a `lone_shell`, from its integrals in the standard order and their estimated `error`."""
    l, slater = shell_of(atom).l, shell_integrals.slater_integrals(integrals)
    matrix = shell_integrals.u_matrix(slater, harmonic_rows(atom, harmonics, convention))
    return Hubbard(l, slater, matrix, error * shell_integrals.error_gain(l))


def harmonic_rows(atom: System, harmonics: str, convention: str) -> np.ndarray:
    """The orbitals of the U matrix, as rows of coefficients in the standard real harmonics."""
    order = Convention(atom, convention)
    if harmonics not in ("real", "complex"):
        raise InputError(f"harmonics must be 'real' or 'complex', not {harmonics!r}")
    if harmonics == "real":
        return order.apply(np.eye(atom.size), [0])
    if not order.is_standard:
        raise InputError(f"complex harmonics come as m = -l…l: the convention {order.name} orders real ones")
    return shell_integrals.complex_harmonics(shell_of(atom).l)
