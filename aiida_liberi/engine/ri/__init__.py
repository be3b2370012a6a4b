"""The resolution of the identity: (ab|cd) ≈ Σ (ab|P) (P|Q)⁻¹ (Q|cd)."""
