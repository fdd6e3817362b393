"""Tables from draws that must fit in memory."""
