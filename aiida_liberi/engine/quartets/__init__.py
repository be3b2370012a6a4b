"""Coulomb integrals between two expanded pairs, a block at a time."""
