"""How many components X shows: by the spectrum of a matrix, or by the halves of a tensor."""
