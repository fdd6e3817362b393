"""Tests that take seconds each: `uv run pytest validation/long`."""
