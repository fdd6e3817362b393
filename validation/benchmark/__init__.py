"""Time, memory and accuracy beside the peers: python -m validation.benchmark --data FOLDER."""
