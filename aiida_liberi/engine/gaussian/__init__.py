"""Analytic three-centre integrals (ab|P) of Gaussian functions. Start at `three_center.py`."""
