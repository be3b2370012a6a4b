"""A hybrid functional on top of a finished PBE run: the one-shot correction, and the self-consistent loop."""
