"""The file formats that hold arrays, one module for each family of formats."""
