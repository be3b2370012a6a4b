"""The warnings that a tolerance may be missed."""

import warnings

import numpy as np

from aiida_liberi.engine.settings import CUTOFFS, Settings
from aiida_liberi.engine.system import System
from aiida_liberi.errors import AccuracyWarning


def warn_if_missed(
    estimate: float, subject: str, settings: Settings, system: System, built_for: float = 0.0
) -> None:
    """Warn if the estimate exceeds the tolerance, and name the likely cause.

    `subject` names the quantity in the message, and `built_for` is the tolerance that the overlaps were built for.
    """
    if estimate <= settings.tolerance:
        return
    given = [f"{name} = {value}" for name in CUTOFFS if (value := getattr(settings, name)) is not None]
    if settings.quadrature == "plain":
        span = np.linalg.norm(np.ptp(system.positions, axis=0))
        cause = (
            "the plain Gauss-Laguerre rule undersamples j(kR) beyond a few bohr, and the pairs here are up to "
            f"{span:.3g} bohr apart. Use quadrature = 'product', or raise the cut-offs"
        )
    elif given:
        cause = f"raise {' or '.join(given)}, or leave the choice to the tolerance"
    elif built_for > settings.tolerance:
        cause = f"the overlaps were built for a tolerance of {built_for:g}"
    elif not settings.split_cores or settings.route != "direct":
        cause = "use route = 'direct' with split_cores, which copes with sharp orbitals"
    else:
        cause = "the orbitals are too sharp or too rough for it. Look for steps or noise in their tables"
    warnings.warn(
        f"the error of {subject} may reach {estimate:.1e}, above the tolerance of {settings.tolerance:g}: {cause}",
        AccuracyWarning,
        stacklevel=4,
    )


def warn_of_steps(system: System, tolerance: float) -> None:
    """Warn of orbitals that end in a step. The gradient of a step is a delta function, which we leave out."""
    for label, basis in system.bases.items():
        for number, shell in enumerate(basis, 1):
            if abs(step := float(shell(shell.cutoff))) * shell.cutoff > 10 * tolerance:
                warnings.warn(
                    f"shell {number} of {label} ends in a step of {step:.1e} at {shell.cutoff:.4g} bohr, which its "
                    "derivatives and its kinetic energy leave out: let the table fall to zero",
                    AccuracyWarning,
                    stacklevel=4,
                )
