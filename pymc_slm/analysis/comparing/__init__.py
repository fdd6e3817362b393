"""Several results: their agreement, comparison and average."""
