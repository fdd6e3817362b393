"""A specification in a file, from which no code is run."""
