"""The warning of a pseudopotential that was made for another functional than the hybrid is built on."""

import warnings

from aiida_liberi.dft.functionals import title_of
from aiida_liberi.dft.run import Run
from aiida_liberi.errors import InputWarning


def warn_of_other_functional(run: Run, base: str) -> None:
    """Warn once of all such pseudopotentials. `base` is the hybrid's semilocal functional."""
    made_for = [
        f"{title_of(own.functional)} ({label})"
        for label, own in run.ingredients.pseudopotentials.items()
        if own.functional is not None and own.functional != base
    ]
    if made_for:
        warnings.warn(
            f"{run.name}: the hybrid is built on {title_of(base)}, but a pseudopotential was made for "
            f"{', '.join(made_for)}, which stays the functional of its core. An LDA pseudopotential raises silicon's "
            "HSE06 gap by 0.09 eV, and the error estimate does not include this. To avoid it, run with "
            f"pseudopotentials for {title_of(base)}",
            InputWarning,
            stacklevel=4,
        )
