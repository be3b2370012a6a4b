"""WorkChains."""

from aiida_liberi.workflows.eri import EriWorkChain
from aiida_liberi.workflows.launch import run_here
from aiida_liberi.workflows.restart import IntegrateWorkChain

__all__ = ["EriWorkChain", "IntegrateWorkChain", "run_here"]
