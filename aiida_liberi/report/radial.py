"""Plots of radial functions."""

from typing import TYPE_CHECKING

import numpy as np

from aiida_liberi.engine.basis import Basis, Shell, shell_names

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DASHES = ("-", "--", "-.", ":")
_MAX_LEGEND = 24


def draw_basis(axes: "Axes", basis: Basis) -> None:
    """Draw r·f(r) of every shell, whose square is the radial density. The colour tells l."""
    # Denser near the nucleus, where cores are.
    r = max(_extent(shell) for shell in basis) * np.linspace(0, 1, 600) ** 2
    axes.axhline(0, color="0.8", linewidth=0.8)
    for shell, name in zip(basis, shell_names(basis), strict=True):
        rank = int(name[1:]) - 1
        label = name if rank == 0 or len(basis.shells) <= _MAX_LEGEND else None
        axes.plot(r, r * shell(r), color=f"C{shell.l}", linestyle=_DASHES[rank % len(_DASHES)], label=label)
    axes.set(xlim=(0, r[-1]), xlabel="r (bohr)", ylabel="r·f(r) (1/√bohr)")
    axes.set_title(f"{basis.element}: {basis.name}" if basis.element else basis.name, parse_math=False)
    axes.legend(frameon=False, loc="upper right", ncols=1 + min(len(basis.shells), _MAX_LEGEND) // 9)


def _extent(shell: Shell) -> float:
    """The radius past which r·f(r) is too small to see. A Gaussian's table goes on far beyond it."""
    size = np.abs(shell.r * shell.f)
    return min(shell.cutoff, 1.05 * float(shell.r[size >= 2e-3 * size.max()][-1]))
