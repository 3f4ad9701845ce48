"""From fitted curves to limits, bands and p-values."""
