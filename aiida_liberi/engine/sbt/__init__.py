"""The two fast spherical Bessel transforms."""
