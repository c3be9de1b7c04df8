// The regions whose map has a spectral radius above 1.
MATCH (r:Region) WHERE r.atlas = $atlas AND r.spectral_radius > 1
RETURN r.id AS id, r.spectral_radius AS spectral_radius, r.volume AS volume
ORDER BY spectral_radius DESC, id
