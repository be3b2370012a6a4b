"""Gaussian bases, by name or from the files of other codes. basis-set-exchange supplies and parses them."""
