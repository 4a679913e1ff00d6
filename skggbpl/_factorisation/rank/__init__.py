"""How many components X shows, by the spectrum of a part of it."""
