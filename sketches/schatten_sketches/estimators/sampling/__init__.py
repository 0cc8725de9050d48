"""Even Schatten norms from samples of rows, and from passes over the input."""
