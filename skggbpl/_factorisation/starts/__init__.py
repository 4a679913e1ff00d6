"""Where the solver begins, and new beginnings for components that are wasted."""
