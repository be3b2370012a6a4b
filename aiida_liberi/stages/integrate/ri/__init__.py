"""The integrate stage with an auxiliary basis: the resolution of the identity."""
