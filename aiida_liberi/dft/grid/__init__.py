"""Orbitals, densities and potentials on a uniform grid in real space."""
