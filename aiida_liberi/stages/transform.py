"""transform-orbitals: from bases to their spherical Bessel transforms. It does not depend on the geometry."""

from collections.abc import Mapping

from aiida_liberi.engine.basis import Basis
from aiida_liberi.engine.results import Transforms
from aiida_liberi.engine.sbt.orbitals import transform_basis
from aiida_liberi.engine.settings import Settings


def transform_orbitals(bases: Mapping[str, Basis], settings: Settings) -> Transforms:
    """Transform the basis of each species."""
    own = Settings(**settings.to_dict("transform_orbitals"))
    return Transforms({label: transform_basis(basis, own) for label, basis in bases.items()}, own)
