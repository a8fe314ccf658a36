"""A constant H, by a function of the matrix: one file for each method."""
