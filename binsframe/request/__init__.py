"""Arguments, checked once and frozen into records. Every refusal that needs no data is made here."""
