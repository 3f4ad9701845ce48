"""From a user's columns to clean rows with their groups and levels numbered."""
