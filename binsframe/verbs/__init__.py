"""A module for each verb: the recipe that joins bins, fits and inference."""
