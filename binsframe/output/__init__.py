"""What users get back: tidy frames with fixed schemas, the `Fit`, and charts."""
