"""What every part of the engine uses: array types, elements, packed triangles and the error budget."""
