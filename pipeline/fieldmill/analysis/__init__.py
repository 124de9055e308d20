"""Statistics of any xarray data, models fitted to it, and descriptions of models."""
