"""A capacity that is a law of the temperature, the place and the time."""
