"""What went into a run's Hamiltonian, as a group in the file of the run."""

from typing import Any

import h5py
import numpy as np

from aiida_liberi.dft.bands.sampling import Sampling, Smearing
from aiida_liberi.dft.functionals import functional_named
from aiida_liberi.dft.ingredients import Hubbard, HubbardShell, Ingredients, Verdict
from aiida_liberi.dft.matrices.blocks import Blocks
from aiida_liberi.dft.matrices.spin import Spin
from aiida_liberi.dft.pseudopotential import Pseudopotential
from aiida_liberi.dft.user_ingredients import checked_orbital, checked_species
from aiida_liberi.engine.basis import Shell
from aiida_liberi.engine.system import System
from aiida_liberi.errors import InputError
from aiida_liberi.formats.hdf5.blocks import get_blocks, put_blocks
from aiida_liberi.formats.hdf5.container import get_array, get_json, put_arrays, put_json
from aiida_liberi.formats.hdf5.inputs import get_shells, put_shells

# The last digits of the check's difference depend on the order of its sums, and must not enter a node's hash.
_VERDICT_DIGITS = 2


def put_ingredients(group: h5py.Group, ingredients: Ingredients) -> None:
    """Write ingredients into a group. Its metadata say which parts there are, so that a lost one is noticed."""
    labels = sorted(ingredients.pseudopotentials)
    metadata = {
        "functional": ingredients.functional,
        "pseudopotentials": labels,
        "valences": {label: float(valence) for label, valence in ingredients.valences.items()},
        "hubbard": [_hubbard_entry(shell) for shell in ingredients.hubbard],
        "density": ingredients.density is not None,
        "entropy_term": _optional_float(ingredients.entropy_term),
        "sampling": ingredients.sampling is not None,
        "verdict": None if ingredients.verdict is None else _verdict_entry(ingredients.verdict),
    }
    put_json(group, "metadata", metadata)
    for n, label in enumerate(labels):
        _put_pseudopotential(group.create_group(f"pseudopotential_{n}"), ingredients.pseudopotentials[label])
    for n, shell in enumerate(ingredients.hubbard):
        if isinstance(shell.orbital, Shell):
            put_shells(group.create_group(f"hubbard_{n}"), [shell.orbital])
    if ingredients.density is not None:
        put_blocks(group.create_group("density"), ingredients.density)
    if ingredients.sampling is not None:
        _put_sampling(group.create_group("sampling"), ingredients.sampling)


def get_ingredients(group: h5py.Group, system: System, spin: Spin) -> Ingredients:
    """Read the ingredients of a run from a group. Raises `ValueError` if they cannot be those of its system."""
    metadata = get_json(group, "metadata")
    try:
        pseudopotentials = {
            label: _get_pseudopotential(group[f"pseudopotential_{n}"])
            for n, label in enumerate(metadata["pseudopotentials"])
        }
        valences = checked_species(system, metadata["valences"], "a valence charge")
        return Ingredients(
            functional=functional_named(metadata["functional"]),
            pseudopotentials=checked_species(system, pseudopotentials, "a pseudopotential"),
            valences={label: float(valence) for label, valence in valences.items()},
            hubbard=_get_hubbard(group, metadata["hubbard"], system),
            density=_get_density(group["density"], system, spin) if metadata["density"] else None,
            entropy_term=_optional_float(metadata["entropy_term"]),
            sampling=_get_sampling(group["sampling"]) if metadata["sampling"] else None,
            verdict=None if metadata["verdict"] is None else _verdict_of(metadata["verdict"]),
        )
    except InputError as error:  # it is the file that is at fault, and not a user's input
        raise ValueError(f"in {group.name}, {error}") from None


def _optional_float(value: float | None) -> float | None:
    return None if value is None else float(value)


def _hubbard_entry(shell: HubbardShell) -> dict[str, Any]:
    """A shell that is projected on a table has no number."""
    number = None if isinstance(shell.orbital, Shell) else int(shell.orbital)
    return {"species": shell.species, "shell": number, "u": float(shell.u)}


def _get_hubbard(group: h5py.Group, entries: list[dict[str, Any]], system: System) -> Hubbard:
    checked_species(system, {entry["species"]: None for entry in entries}, "U")
    shells = []
    for n, entry in enumerate(entries):
        orbital = entry["shell"]
        if orbital is None:
            (orbital,) = get_shells(group[f"hubbard_{n}"])
        label = entry["species"]
        shells.append(HubbardShell(label, checked_orbital(system, label, orbital), float(entry["u"])))
    return tuple(shells)


def _verdict_entry(verdict: Verdict) -> dict[str, Any]:
    difference = None if verdict.difference is None else float(f"{verdict.difference:.{_VERDICT_DIGITS}g}")
    return {"difference": difference, "unchecked": list(verdict.unchecked)}


def _verdict_of(entry: dict[str, Any]) -> Verdict:
    return Verdict(difference=_optional_float(entry["difference"]), unchecked=tuple(entry["unchecked"]))


def _get_density(group: h5py.Group, system: System, spin: Spin) -> Blocks:
    density = get_blocks(group, system)
    if len(density) != spin.channels:
        raise ValueError("the density does not have a matrix for each spin")
    return density


def _put_pseudopotential(group: h5py.Group, own: Pseudopotential) -> None:
    put_json(group, "metadata", {"name": own.name, "valence": own.valence, "functional": own.functional})
    core = np.empty((2, 0)) if own.core is None else [own.core.r, own.core.f]
    put_arrays(group, {"local": [own.local.r, own.local.f], "core": core, "couplings": own.couplings})
    if own.projectors:
        put_shells(group.create_group("projectors"), own.projectors)


def _get_pseudopotential(group: h5py.Group) -> Pseudopotential:
    r, potential = get_array(group, "local")
    core_r, core = get_array(group, "core")
    couplings = get_array(group, "couplings")
    return Pseudopotential(
        local=(r, potential),
        projectors=get_shells(group["projectors"]) if couplings.size else (),
        couplings=couplings,
        core=(core_r, core) if core.size else None,
        **get_json(group, "metadata"),
    )


def _put_sampling(group: h5py.Group, sampling: Sampling) -> None:
    smearing = None
    if (own := sampling.smearing) is not None:
        smearing = {"kind": own.kind, "width": float(own.width), "order": int(own.order)}
    put_json(group, "metadata", {"smearing": smearing, "symmetrised": bool(sampling.symmetrised)})
    put_arrays(
        group, {"points": np.asarray(sampling.points, float), "weights": np.asarray(sampling.weights, float)}
    )


def _get_sampling(group: h5py.Group) -> Sampling:
    metadata = get_json(group, "metadata")
    points = get_array(group, "points")
    weights = get_array(group, "weights")
    if weights.ndim != 1 or points.shape != (len(weights), 3):
        raise ValueError(f"the k points of {group.name} do not have one weight each")
    smearing = None if metadata["smearing"] is None else Smearing(**metadata["smearing"])
    return Sampling(points, weights, smearing, metadata["symmetrised"])
