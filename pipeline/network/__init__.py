"""Networks: their layers, their composition, and one reader for each file format."""
