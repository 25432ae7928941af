"""The local method: schemes, quadrature, bases, projections and forms, on plain arrays."""
