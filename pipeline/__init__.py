"""The mathematics of polymarch: arrays in, arrays out."""
