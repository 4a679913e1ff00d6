"""Updates of one factor, one module for each family of metrics."""
