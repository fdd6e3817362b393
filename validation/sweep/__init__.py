"""Hundreds of ordinary models by default INLA: `python -m validation.sweep --data FOLDER`."""
