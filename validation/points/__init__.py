"""Checks of Matérn fields and point patterns."""
