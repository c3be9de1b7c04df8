// The regions that may hold a fixed point. Any other one's map has its own fixed point well outside the region.
MATCH (b:RegionBlock) WHERE b.atlas = $atlas AND size(b.may_be_fixed) > 0
RETURN b.may_be_fixed AS regions
