"""Figures, tables and the command."""
