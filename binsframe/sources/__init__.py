"""Each kind of frame, read as batches of polars rows that a task can be run on."""
