"""Default INLA against long NUTS runs: `python -m validation.accuracy --data FOLDER`."""
