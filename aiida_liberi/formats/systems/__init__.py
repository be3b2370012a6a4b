"""Make a `System` of a structure file and the orbital files that go with it."""
