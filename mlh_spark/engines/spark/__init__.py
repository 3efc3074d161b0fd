"""The Spark engine and its plans."""
