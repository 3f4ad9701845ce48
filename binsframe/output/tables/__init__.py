"""Tables for a paper: what each holds is decided as a `Sheet`, which is then handed to great_tables."""
