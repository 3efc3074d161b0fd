"""The input rules, and the encoding of columns that a fit freezes."""
