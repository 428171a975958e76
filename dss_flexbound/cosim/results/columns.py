"""The columns of `intervals.csv` that the monitored quantities and later releases bring."""

from dss_flexbound.cosim.results.rows import Row
from dss_flexbound.opendss.monitored import QUANTITIES

COUNTED = {each.run_columns: each for each in QUANTITIES[1:] if each.is_promised}
"""The promised quantities other than voltage, by their two columns."""
FURTHER_COLUMNS = [name for pair in COUNTED for name in pair if name not in Row.model_fields]
FURTHER_COLUMNS += ["proved", "source_pu", "range_source_pu", "delivered_kw"]
"""They come last, and a folder from an earlier release lacks them."""
