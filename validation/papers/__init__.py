"""Recompute the tables and redraw the figures of four publications."""
