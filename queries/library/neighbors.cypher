// The regions that share a facet with a region, and the neuron that switches there.
// $region: text, a region's id
MATCH (r:Region {id: $region})-[e:ADJACENT]-(n:Region) WHERE r.atlas = $atlas
RETURN n.id AS id, e.layer AS layer, e.neuron AS neuron
ORDER BY id
