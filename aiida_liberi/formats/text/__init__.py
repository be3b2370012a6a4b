"""Users' text files: finding them, decoding, lines, columns, keywords and XML."""
