"""Fields whose statistics vary over the domain."""
