"""The choices of `export`. They stand alone, so that `--help` imports nothing heavy."""

from typing import Literal

ExportFormat = Literal["dss", "csv", "ieee2030.5"]
CsipAus = Literal["1.2", "1.3"]
