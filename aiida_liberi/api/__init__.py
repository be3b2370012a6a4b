"""The plain-Python calls, a file for each topic. They run the stages in memory, and need no AiiDA profile."""
