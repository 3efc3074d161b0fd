"""The engine without a JVM: pyarrow reads and NumPy solves."""
