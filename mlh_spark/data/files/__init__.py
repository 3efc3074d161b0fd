"""Finding, recognising, parsing and writing data files, for both engines."""
