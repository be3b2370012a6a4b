"""The bands of a hybrid functional, on top of a finished LDA, GGA or DFT+U run."""

from collections.abc import Sequence
from typing import Any

from aiida_liberi.api.arguments import resources_for
from aiida_liberi.dft.result import HybridResult
from aiida_liberi.dft.run import Run
from aiida_liberi.stages.hybrid.options import HybridOptions
from aiida_liberi.stages.hybrid.solve import solve


def hybrid(
    run: Run,
    functional: str = "hse06",
    kmesh: Sequence[int] | None = None,
    self_consistent: bool = True,
    workers: Any = None,
    *,
    fraction: float | None = None,
    omega: float | None = None,
    tolerance: float | None = None,
    grid_step: float | None = None,
    max_steps: int = HybridOptions.max_steps,
    symmetry: bool = True,
) -> HybridResult:
    """Put a hybrid functional in place of a run's own functional and Hubbard term, and give the new bands.

    The self-consistent result does not depend on the run's functional, its U or its k mesh.
    The k mesh, the grid and the tolerance are chosen so that the gap is good to 5 meV, unless they are given.
    The result's `findings.gap_error` estimates that error, and a warning says when it is larger. Progress is logged
    to the logger "aiida_liberi", at the level INFO.

    Parameters
    ----------
    run
        What `read_run` returns, or a `Run` made from arrays.
    functional
        ``"hse06"``: a quarter of exact exchange, screened with ω = 0.11/bohr. ``"pbe0"``: a quarter of
        unscreened exact exchange, for molecules and solids, truncated in a solid as `exchange` does it.
        Both are built on PBE. ``"hsesol"`` is as HSE06, but built on PBEsol.
    kmesh
        The Γ-centred mesh on which the density matrix is formed. It need not be the run's own.
    self_consistent
        Update the density until it fits the hybrid Hamiltonian. With False, the hybrid's terms are
        those of the run's own states, so the result depends on the run's functional and U.
    workers
        The number of threads, by default all cores; or a `distributed.Client`.
    fraction, omega
        The share of exact exchange, and ω in 1/bohr, in place of the functional's.
    tolerance
        The error that the exchange matrix may cause in a level near the gap, in hartree. From 1e-5 up, that
        matrix comes from a pair-local fit. Below, exact integrals correct it, at a far higher cost.
    grid_step
        The spacing, in bohr, of the grid on which the local potentials are summed.
    max_steps
        The most builds of the exchange matrix. A loop that needs more keeps its last step, and warns.
    symmetry
        Compute only once what the run's symmetry makes equal.
    """
    options = HybridOptions(
        functional=functional,
        fraction=fraction,
        omega=omega,
        kmesh=kmesh,
        self_consistent=self_consistent,
        max_steps=max_steps,
        tolerance=tolerance,
        grid_step=grid_step,
        symmetry=symmetry,
    )
    return solve(run, options, resources_for(workers))
