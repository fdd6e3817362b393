"""From a specification to a PyMC model."""
