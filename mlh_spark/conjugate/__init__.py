"""Two-level conjugate models, after Tak, Kelly and Morris (the R package Rgbp)."""
