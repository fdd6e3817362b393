"""Whether the data can tell a design's parts apart."""
