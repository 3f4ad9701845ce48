"""A scene on matplotlib axes."""
