"""What a factor may hold: limits on nonzeros, and the choice of the entries that stay."""
