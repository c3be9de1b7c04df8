"""Unions that know their side, their images and preimages over an atlas, and the simulation test of their claims."""
