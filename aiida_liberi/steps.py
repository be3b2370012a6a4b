"""The two fast spherical Bessel transforms, and each step of the papers' method by itself."""

from aiida_liberi.engine.sbt.linear import LinearTransform
from aiida_liberi.engine.sbt.logarithmic import LogTransform
from aiida_liberi.engine.steps import (
    alpha,
    expansion_center,
    gamma,
    gaunt,
    laguerre_integral,
    overlap,
    to_laguerre,
    transform_orbital,
    transform_overlap,
)

__all__ = [
    "LinearTransform",
    "LogTransform",
    "alpha",
    "expansion_center",
    "gamma",
    "gaunt",
    "laguerre_integral",
    "overlap",
    "to_laguerre",
    "transform_orbital",
    "transform_overlap",
]
