"""The resolution of the identity (RI): (ab|cd) ≈ Σ_PQ (ab|P) (P|Q)⁻¹ (Q|cd).

P and Q are auxiliary functions, with which the products of two orbitals are fitted. The matrix (P|Q) is the
*metric*. With (P|Q) = L Lᵀ, the *factor* is B = L⁻¹ (P|ab), and (ab|cd) ≈ Σ_P B[P, ab] B[P, cd].
"""
