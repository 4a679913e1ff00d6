"""What a factor may hold: its domain, a limit on its nonzeros, and how those are cut."""
