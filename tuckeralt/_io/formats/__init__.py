"""A reader for each family of file formats. Each lists the arrays of a file."""
