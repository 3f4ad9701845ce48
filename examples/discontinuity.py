"""Support for the government on each side of the income cutoff for a cash transfer in Uruguay.

Data: Manacorda, Miguel and Vigorito (2011), in the causaldata package.
"""

import causaldata
import polars as pl

import binsframe  # noqa: F401  (adds .bins)

households = pl.from_pandas(causaldata.gov_transfers.load_pandas().data)

fit = households.bins.fit("Support ~ Income_Centered", cutoffs=0, nbins=24, poly=1)
print(fit.jumps().select("estimate", "std_error", "p_value"))

fit.chart(
    title="Households left of the cutoff received the transfer",
    x_title="Predicted income, less the cutoff",
    y_title="Support for the government (0 to 1)",
    jump=True,
    poly_limits=True,
).save("discontinuity.png", scale_factor=2)
