"""How the inner loops are compiled, the vector products that they call, and their scratch memory."""
