"""The values of the quantities that users ask of a result."""
