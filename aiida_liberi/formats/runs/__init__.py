"""Finished DFT runs of OpenMX, SIESTA and ABACUS: their Hamiltonians, overlaps and core densities."""
