"""What the text in one cell of a table means, and how columns of cells become numbers."""
