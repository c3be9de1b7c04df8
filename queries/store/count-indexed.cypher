MATCH (b:RegionBlock) WHERE b.atlas = $atlas
RETURN sum(b.count) AS regions
