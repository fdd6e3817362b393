"""Default Matérn fields against the truth and against the dense model."""
