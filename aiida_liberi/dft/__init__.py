"""The electrons of a DFT run and of a hybrid on top of it, with arrays in and arrays out."""
