"""A table's columns as plain numbers, labels and dates."""
