"""What a many-electron calculation needs beside the repulsion integrals."""
