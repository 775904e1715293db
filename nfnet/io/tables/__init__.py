"""The file formats that hold tables, and the search for the header, labels and data in their rows."""
