"""The terms by which a hybrid Hamiltonian differs from that of its run, each with its energy and matrix."""
