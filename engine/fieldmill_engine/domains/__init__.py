"""Where values lie: on a regular grid, on uneven axes or at points, in a plane or on a sphere."""
