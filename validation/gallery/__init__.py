"""PyMC and Bambi models as people write them: `python -m validation.gallery`."""
