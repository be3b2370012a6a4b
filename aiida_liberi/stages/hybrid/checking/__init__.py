"""The check of a run's Hamiltonian: it is rebuilt from the pseudopotentials and the density, and compared."""
