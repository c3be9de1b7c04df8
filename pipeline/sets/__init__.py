"""Unions that know their side, their images and preimages over an atlas, and the checker of what is claimed."""
