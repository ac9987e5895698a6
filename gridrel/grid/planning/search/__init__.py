"""The selection of candidates and of their years."""
