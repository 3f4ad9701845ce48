"""Support for the government on each side of the income cutoff for a cash transfer in Uruguay.

Data: Manacorda, Miguel and Vigorito (2011), in the causaldata package.
"""

import causaldata
import polars as pl

import binsframe  # noqa: F401  (adds .bins)

households = pl.from_pandas(causaldata.gov_transfers.load_pandas().data)

curve = households.bins.reg("Support", "Income_Centered", cutoffs=0, nbins=24, poly=1)
print(curve.filter(pl.col("layer") == "slope").select("segment", "estimate", "std_error", "n"))

curve.bins.chart(
    title="Households left of the cutoff received the transfer",
    x_title="Predicted income, less the cutoff",
    y_title="Support for the government (0 to 1)",
    poly_limits=True,
).save("discontinuity.png", scale_factor=2)
