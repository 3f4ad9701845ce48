"""A scene as an Altair chart."""
