"""The third stage, integrate, with a file for each result that it can give."""
