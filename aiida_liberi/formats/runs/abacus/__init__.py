"""The reader of a run of ABACUS. Start at `loading.py`."""
