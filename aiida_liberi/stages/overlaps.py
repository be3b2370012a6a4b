"""build-overlaps: the expansion of every overlapping pair of atoms."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from aiida_liberi.engine.overlaps.builder import PairBuilder, PairDensity
from aiida_liberi.engine.overlaps.pairs import PairKey, PairList
from aiida_liberi.engine.overlaps.placed import Placed
from aiida_liberi.engine.results import Overlaps, Transforms
from aiida_liberi.engine.settings import Settings
from aiida_liberi.engine.system import System
from aiida_liberi.errors import AccuracyWarning, InputError
from aiida_liberi.machine.blas import one_blas_thread
from aiida_liberi.stages import limits
from aiida_liberi.stages.accuracy import warn_of_steps
from aiida_liberi.stages.parallel.resources import Resources
from aiida_liberi.stages.parallel.tasks import run_tasks
from aiida_liberi.stages.transform import transform_orbitals

Built = TypeVar("Built")

_PAIRS_PER_TASK = 4


def build_overlaps(
    system: System,
    transforms: Transforms,
    settings: Settings,
    resources: Resources,
    for_derivatives: bool = False,
) -> Overlaps:
    """Expand each distinct pair once. With `for_derivatives`, they are fit to meet the gradients of orbitals."""
    limits.check_pairs(system, settings.tolerance)
    for label, basis in system.bases.items():
        if label not in transforms.bases or transforms.bases[label].basis.digest != basis.digest:
            raise InputError(f"the transformed orbitals do not hold this system's basis for {label}")
    transforms = Transforms({label: transforms.bases[label] for label in system.bases}, transforms.settings)
    settings = replace(transforms.settings, **settings.to_dict("build_overlaps"))
    with one_blas_thread():
        builder = PairBuilder.of(transforms.bases, settings)
    if for_derivatives:
        warn_of_steps(system, settings.tolerance)
        builder = builder.for_derivatives()
    pairs = builder.pairs_of(system)
    keys = pairs.keys()
    built = build_each(builder.density, keys, resources)
    for (left, right, distance), density in built.items():
        if density.error > settings.tolerance:
            warnings.warn(
                f"the expansion of {left}-{right} at {distance:.4g} bohr does not converge: its error may reach "
                f"{density.error:.1e}. The orbitals have a sharp feature away from the expansion centre",
                AccuracyWarning,
                stacklevel=2,
            )
    return assemble(transforms, settings, pairs, keys, built)


def assemble(
    transforms: Transforms,
    settings: Settings,
    pairs: PairList,
    keys: Sequence[PairKey],
    built: dict[PairKey, PairDensity],
) -> Overlaps:
    """Gather the `built` densities as `Overlaps`, leaving out negligible pairs. `keys` has one key for each pair."""
    number = {key: n for n, key in enumerate(key for key, density in built.items() if density.parts)}
    density_of = np.array([number.get(key, -1) for key in keys], dtype=np.int64)
    kept = density_of >= 0
    return Overlaps(transforms, settings, pairs[kept], [built[key] for key in number], density_of[kept])


def overlaps_of(
    system: System, settings: Settings, resources: Resources, for_derivatives: bool = False
) -> Overlaps:
    """Run transform-orbitals and build-overlaps, in memory."""
    return build_overlaps(
        system, transform_orbitals(system.bases, settings), settings, resources, for_derivatives
    )


def gradient_pairs(overlaps: Overlaps, resources: Resources) -> Placed:
    """The products (∇a) b and a (∇b) of every pair, from which derivative integrals are made."""
    keys = overlaps.pairs.keys()
    built = build_each(overlaps.builder().gradient_density, keys, resources)
    return Placed([built[key] for key in keys], overlaps.pairs.origins, overlaps.pairs.bonds)


def rebuilt_for_derivatives(overlaps: Overlaps, resources: Resources) -> Overlaps:
    """The overlaps built again with higher cut-offs, since a partner that holds a gradient reaches higher k."""
    return build_overlaps(
        overlaps.system, overlaps.transforms, overlaps.settings, resources, for_derivatives=True
    )


def build_each(
    build: Callable[[str, str, float], Built], keys: Sequence[PairKey], resources: Resources
) -> dict[PairKey, Built]:
    """`build(*key)` for each distinct key, in the order in which they first appear."""
    distinct, built = list(dict.fromkeys(keys)), dict[PairKey, Built]()
    groups = [distinct[start : start + _PAIRS_PER_TASK] for start in range(0, len(distinct), _PAIRS_PER_TASK)]

    def keep(task: int, results: list[Built]) -> None:
        built.update(zip(groups[task], results, strict=True))

    run_tasks(_build_group, (build, groups), range(len(groups)), keep, resources)
    return {key: built[key] for key in distinct}


def _build_group(
    shared: tuple[Callable[[str, str, float], Built], list[list[PairKey]]], task: int
) -> list[Built]:
    build, groups = shared
    return [build(*key) for key in groups[task]]
