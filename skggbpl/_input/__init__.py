"""From what users pass, to checked arrays with their labels, and from those to a loss."""
