"""NUTS: its coordinates, its tuning and its jumps."""
