"""From a surface frame to the scene of its heat map."""
