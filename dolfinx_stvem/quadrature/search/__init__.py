"""The search for the pulses and the spots of data that are known only by their values."""
