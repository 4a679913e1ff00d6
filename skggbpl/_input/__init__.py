"""Turns what users pass into checked arrays, with their labels."""
