"""Each verb from its arguments to its result. This loads scipy, so the accessor imports it at the first call."""
