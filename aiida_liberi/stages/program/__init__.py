"""The program that an AiiDA job runs, and the files by which the two talk to each other."""
