"""Where the rows and nodes live: in this process, or on Spark."""
