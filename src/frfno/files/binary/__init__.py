"""Named arrays in binary files: a reader for each format, and VTK for results."""
