MATCH (b:RegionBlock) WHERE b.atlas = $atlas AND b.id >= $low AND b.id < $high
DELETE b
