"""Special functions: spherical harmonics, Bessel functions and Gaunt coefficients."""
