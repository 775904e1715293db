"""`statistics=True`: how well the data determine x."""
