"""Which estimators a config or any xarray data asks for, and the labels and sizes of results."""
