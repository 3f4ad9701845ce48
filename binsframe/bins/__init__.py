"""Where the bins lie, and how many there are."""
