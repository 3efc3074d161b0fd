"""Reading and writing files and stores, for both engines."""
