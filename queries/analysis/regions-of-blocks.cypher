// The regions of the blocks whose ids are in $blocks.
UNWIND $blocks AS wanted
MATCH (b:RegionBlock {id: wanted})
RETURN b.id AS id, b.regions AS regions
