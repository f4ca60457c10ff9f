"""A long series, (c, T), as a periodic mean plus a stationary process. It knows of no model."""

from torchfda._series.kriging import krige_series
