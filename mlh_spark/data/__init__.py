"""From files and columns to cells."""
