"""The recipes that join passes over the rows with the numeric core: select, estimate, test, compare."""
