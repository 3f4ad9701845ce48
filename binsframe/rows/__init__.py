"""Everything that touches rows: reading and cleaning them, binning them, and reducing them to sums."""
