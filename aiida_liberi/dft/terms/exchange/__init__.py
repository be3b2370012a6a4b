"""The exchange matrix K_ik = Σ_jl (ij|kl) D_jl as blocks, from the pair-local fit. Start at `fitted.py`."""
