"""Folders whose log says which files are live: Delta, Iceberg and Spark's streaming sink."""
