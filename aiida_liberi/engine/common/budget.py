"""How the tolerance is shared among the approximations.

Each figure multiplies the tolerance and is compared with an upper bound on one kind of error. The bounds
overestimate by different factors, so the figures need not add up to 1: `benchmarks/campaign.py` holds them.
"""

ORBITAL_TAIL = 1e-3  # |f| r^(3/2) where an orbital is cut
ORBITAL_RESIDUAL = (
    0.3  # the square of what a polynomial leaves out of a confined orbital, times a partner's potential
)
ORBITAL_SPLINE = 0.05  # the norm of the error of the spline that tabulates that polynomial
PAIR_TAIL = 3e-3  # the charge beyond the last radius of an expansion, times a partner's potential
PAIR_DROP = 0.03  # a whole pair density that is left out
PAIR_ORDERS = 0.45  # the orders L that an expansion leaves out
PAIR_WAVES = 0.04  # the wave numbers that it leaves out
PAIR_GRID = 0.35  # its change from the previous, coarser grid
PAIR_FIT = 0.15  # its change on the next finer grid, or with polynomials of a higher degree
BLOCK_DROP = 0.05  # a whole block that is left out
BLOCK_ORDERS = 0.7  # the orders that a block leaves out
BLOCK_WAVES = 0.1  # the k nodes that it leaves out
BLOCK_MULTIPOLES = 0.1  # the multipoles that it leaves out
BLOCK_REACH = 0.5  # the product of two charges that lie farther apart than the k mesh can tell
# What a block sums in single precision has bounds that add up to at most this many tolerances. The largest
# rounding error is about 2e-7 of that sum, which is a tenth of the tolerance.
SINGLE_RANGE = 5e5
# For forces the two shares of orders grow by this: such errors vary in sign, and a density averages them.
FORCE_SLACK = 6.0
