"""The WorkChains, and functions that run them."""

from aiida_liberi.workflows.convergence import ConvergenceWorkChain
from aiida_liberi.workflows.eri import EriWorkChain
from aiida_liberi.workflows.find import find_or_compute
from aiida_liberi.workflows.gap import GapConvergenceWorkChain
from aiida_liberi.workflows.hubbard import HubbardWorkChain
from aiida_liberi.workflows.hybrid import HybridWorkChain
from aiida_liberi.workflows.launch import run_here
from aiida_liberi.workflows.restart import IntegrateWorkChain
from aiida_liberi.workflows.sweep import SweepWorkChain

__all__ = [
    "ConvergenceWorkChain",
    "EriWorkChain",
    "GapConvergenceWorkChain",
    "HubbardWorkChain",
    "HybridWorkChain",
    "IntegrateWorkChain",
    "SweepWorkChain",
    "find_or_compute",
    "run_here",
]
