"""The `pymc-slm` command, and the files that it reads."""
