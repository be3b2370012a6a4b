"""Matrices as blocks by pair of atoms, their Bloch sums and symmetry, and the kinds of spin."""
