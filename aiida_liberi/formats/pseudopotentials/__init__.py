"""The pseudopotential files of OpenMX, SIESTA and ABACUS."""
