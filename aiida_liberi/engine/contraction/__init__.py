"""Contract blocks of integrals with a density matrix, to give J, K and forces."""
