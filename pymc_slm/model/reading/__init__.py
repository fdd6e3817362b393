"""From a specification's table to a design."""
