"""Where values lie: on a regular grid, or at scattered points."""
