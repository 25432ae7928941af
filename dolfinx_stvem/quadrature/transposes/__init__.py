"""The transposes of the integrals of data, which take weights of integrals to those of values."""
