"""The reader of a run of SIESTA. Start at `loading.py`."""
