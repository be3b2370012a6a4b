"""Users' text files: decoding, lines, columns, keywords and XML."""
