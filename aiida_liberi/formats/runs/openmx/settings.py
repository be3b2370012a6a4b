"""What the input of an OpenMX run says of its Hamiltonian.

The copy in the ``.scfout`` is made when the run ends, so it may have been edited, like any input.
"""

import numpy as np

from aiida_liberi.dft.bands.sampling import Sampling
from aiida_liberi.formats.runs import assembly
from aiida_liberi.formats.runs.openmx.log import Log
from aiida_liberi.formats.runs.openmx.scfout import Scfout
from aiida_liberi.formats.text.keywords import Keywords
from aiida_liberi.formats.text.source import warn

FUNCTIONALS = {"gga-pbe": "pbe", "lda": "lda", "lsda-ca": "lda", "lsda-pw": "lda-pw92"}
_CLUSTER_SOLVERS = (2, 9)
_BAND_SOLVER = 3
_NEGF_SOLVER = 4
_NUDGES = np.array([1e-6, -1e-6, 2e-6])  # of k along each axis that has more than one point
_MOST_POINTS = 10**7
_OCCUPATION_CONSTRAINTS = ("scf.core.hole", "empty.states.flag", "empty.occupation.flag")
_SPIN_CONSTRAINTS = ("scf.Constraint.NC.Spin", "scf.NC.Zeeman.Spin", "scf.NC.Zeeman.Orbital")


def refusals(content: Scfout, keys: Keywords) -> list[str]:
    """The reasons not to use a run, whatever its rebuilt Hamiltonian may show."""
    open_cores = keys.block("scf.pcc.opencore") if "<scf.pcc.opencore" in keys else []
    reasons = {
        assembly.SPINORS: len(content.matrices.values) > 3,
        assembly.TRANSPORT: content.solver == _NEGF_SOLVER,
        assembly.CONSTRAINED + " (a core hole or emptied states)": any(
            map(keys.flag, _OCCUPATION_CONSTRAINTS)
        ),
        "its core densities are spin-polarised (scf.pcc.opencore)": any(line.real(1) for line in open_cores),
        "its matrices are over orbitals that orbitalOpt.Method contracted: run again with the optimised .pao": (
            keys.word("orbitalOpt.Method", "off").lower() != "off"
        ),
    }
    return [reason for reason, applies in reasons.items() if applies]


def objections(keys: Keywords) -> list[str]:
    """The reasons not to use a run that a rebuilt Hamiltonian can lay to rest."""
    reasons = [f"{assembly.CONSTRAINED} ({key})" for key in _SPIN_CONSTRAINTS if _is_set(keys, key)]
    if functional_of(keys) is None:
        reasons.append(
            f"its functional is {keys.word('scf.XcType', '')} (scf.XcType), which is no LDA or GGA"
        )
    return reasons


def functional_of(keys: Keywords) -> str | None:
    """Our name of the functional, or None if it is none of OpenMX's semilocal ones."""
    return FUNCTIONALS.get(keys.word("scf.XcType", "LDA").lower())


def has_core_correction(keys: Keywords) -> bool:
    """Whether the pseudopotentials' core densities were used, as they are by default."""
    return "scf.partialCoreCorrection" not in keys or keys.flag("scf.partialCoreCorrection")


def external_potentials(keys: Keywords) -> tuple[str, ...]:
    """The potentials from outside. It warns of a metal electrode."""
    found = []
    if "scf.Electric.Field" in keys and any(keys["scf.Electric.Field"].reals(1, 3)):
        found.append("a field")
    if _is_set(keys, "ESM.switch"):
        found.append("an effective screening medium")
    if _is_set(keys, "scf.coulomb.cutoff"):
        found.append("a cut-off Coulomb interaction")
    if keys.word("ESM.switch", "off").lower() in ("on2", "on3", "on4"):
        warn(f"{keys['ESM.switch'].place}: the electrodes of ESM do not respond to a change of the density")
    return tuple(found)


def sampling_of(content: Scfout, keys: Keywords, log: Log) -> Sampling | None:
    """The run's k points. None if they are not known, or if its density is not that of a diagonalisation."""
    if content.solver in _CLUSTER_SOLVERS:
        return Sampling.of_mesh((1, 1, 1))
    generation = keys.word("scf.Generation.Kpoint", "regular").lower()
    if content.solver != _BAND_SOLVER or generation not in ("regular", "mp"):
        return None
    kmesh = (log.kmesh() if generation == "regular" else None) or _named_mesh(keys)
    if kmesh is None or np.prod(kmesh) > _MOST_POINTS:
        return None
    counts = np.array(kmesh)
    mesh = Sampling.of_mesh(kmesh, (1 - counts) / 2)
    if generation == "mp":
        return mesh
    # The first half of the list stands for the second too. The middle point of an odd mesh is its own opposite.
    half = (len(mesh.points) + 1) // 2
    weights = 2 * mesh.weights[:half]
    if len(mesh.points) % 2:
        weights[-1] /= 2
    return Sampling(mesh.points[:half] + np.where(counts > 1, _NUDGES, 0), weights)


def _named_mesh(keys: Keywords) -> tuple[int, int, int] | None:
    # A cluster whose orbitals reach their images is solved as a crystal, at Γ.
    if keys.word("scf.EigenvalueSolver", "").lower().startswith("cluster"):
        return 1, 1, 1
    if "scf.Kgrid" not in keys:
        return None
    a, b, c = (keys["scf.Kgrid"].whole(axis, "a number of k points", 1, 10**4) for axis in (1, 2, 3))
    return a, b, c


def _is_set(keys: Keywords, key: str) -> bool:
    """Whether a switch that has several ways of being on, such as on2, is not off."""
    return keys.word(key, "off").lower().strip(".") not in ("off", "no", "false", "ng", "0")
