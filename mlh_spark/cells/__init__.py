"""Cells, which are rows added up, and the arrays that the solver makes of them."""
