"""The mathematics of meshes, fields, likelihoods and panels, which knows no PyMC."""
