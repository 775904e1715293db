"""Which methods to try on a matrix, and in what order. Start with `tables`."""
