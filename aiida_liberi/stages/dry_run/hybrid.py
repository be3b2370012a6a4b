"""What a hybrid calculation will choose and need, found without running it."""

from typing import Any

from aiida_liberi.dft.run import Run
from aiida_liberi.machine.capacity import free_memory
from aiida_liberi.stages.hybrid.memory import needs
from aiida_liberi.stages.hybrid.options import HybridPlan


def estimate(run: Run, plan: HybridPlan, threads: int) -> dict[str, Any]:
    """The plan's options, its counts, and its memory in bytes beside what is free here, as plain values."""
    needed = needs(run, plan, threads)
    free = round(free_memory() + needed.held)  # this process has the run already, and the peak counts it
    return {
        "name": run.name,
        "atoms": len(run.system.symbols),
        "functions": int(run.system.size),
        "periodic": run.system.periodic,
        **plan.to_dict(),
        "exact_integrals": plan.uses_overlaps,
        "operations": int(needed.operations),
        "k_points": int(needed.k_points),
        "grid_points": int(needed.grid_points),
        "workers": threads,
        "memory_parts_bytes": {part: round(size) for part, size in needed.parts.items()},
        "memory_bytes": round(needed.peak),
        "free_memory_bytes": free,
        "fits": bool(needed.peak <= free),
    }
