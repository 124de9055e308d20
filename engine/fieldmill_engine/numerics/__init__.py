"""Arrays, transforms, quadrature and noise, which know nothing of fields."""
