"""A model that was written by hand, joined to its draws."""
