"""Expansions of the products of two atoms' orbitals, in their bond frame."""
