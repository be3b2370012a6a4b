"""The pair-local fit: each product of two orbitals as a sum of auxiliary functions on its own two atoms.

    φ_i φ_j ≈ Σ_P C_I[P, i, j] P + Σ_Q C_J[Q, j, i] Q

All that is then left of the four-centre integrals are the couplings (P|Q) of two atoms. Start at `fit.py`.
"""
