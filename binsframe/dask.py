"""Importing this adds `.bins` to Dask frames. It needs the `dask` extra.

Passes run on the active `distributed` client, or on Dask's local scheduler when there is none.

>>> import binsframe.dask, dask.dataframe as dd
>>> dd.from_pandas(df.to_pandas(), npartitions=3).bins.reg("y", "x", nbins=10).shape
(10, 20)
"""

try:
    from dask.dataframe.extensions import register_dataframe_accessor
except ImportError as error:
    raise ImportError("binsframe.dask needs Dask: install binsframe with its `dask` extra.") from error

from binsframe.accessor import Bins

register_dataframe_accessor("bins")(Bins)

__all__: list[str] = []
