"""`export`: realizations in the files that simulators, GIS and viewers read."""
