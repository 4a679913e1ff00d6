"""Limits on nonzeros, and the choice of the entries that stay within them."""
