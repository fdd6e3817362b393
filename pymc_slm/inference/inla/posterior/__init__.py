"""Marginals and draws, from the solvers at a rule's nodes."""
