"""How far each form of the `Interaction` carries, and how strong it is there, for compiled code."""

import math

from aiida_liberi.engine.interaction import ERF, ERFC, TRUNCATED, YUKAWA, Interaction
from aiida_liberi.engine.simd.compiled import inner


@inner
def range_at(interaction: Interaction, depth: float) -> float:
    """An upper bound on the distance at which erfc(ωr)/r or exp(-ωr)/r has fallen to exp(-depth)."""
    omega = interaction.omega
    if interaction.form == YUKAWA:
        nearer = (depth - math.log(max(depth / omega, 1.0))) / omega
        return max(depth - math.log(max(nearer, 1.0)), 1.0) / omega
    first = math.sqrt(max(depth, 1.0)) / omega
    return math.sqrt(max(depth - math.log(max(0.5 * omega * first * first, 1.0)), 1.0)) / omega


@inner
def share_felt(interaction: Interaction, distance: float, square: float, decay: float) -> float:
    """About the share of 1/r with which two clouds of charge meet, if their centres are so far apart.

    They are Gaussians exp(-r²/w²) whose w² add up to `square`, with tails that fall as exp(-r/decay).
    """
    form, omega = interaction.form, interaction.omega
    if form == ERFC:
        return math.erfc(distance * omega / math.sqrt(1 + square * omega**2))
    if form == ERF:
        return math.erf(omega * math.sqrt(distance**2 + math.pi / 4 * square))
    if form == YUKAWA:  # the clouds' fringes bridge up to ω × square / 2 of the distance
        bridged = min(omega * square / 2, distance)
        return math.exp(-(bridged**2) / square - omega * (distance - bridged))
    beyond = distance - interaction.radius
    if form == TRUNCATED and beyond > 0:
        return max(math.erfc(beyond / math.sqrt(square)), math.exp(-beyond / decay))
    return 1.0
