// The boxes of all blocks, among which "converge" spreads its labels before it reads any region.
MATCH (b:RegionBlock) WHERE b.atlas = $atlas
RETURN b.id AS id, b.lower AS lower, b.upper AS upper, b.image_lower AS image_lower, b.image_upper AS image_upper,
  b.terms AS terms, b.volume AS volume
