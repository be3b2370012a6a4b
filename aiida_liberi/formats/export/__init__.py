"""Stored results, written in the formats that other codes read. A file appears whole or not at all."""
