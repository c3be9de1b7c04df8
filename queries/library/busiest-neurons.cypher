// The neurons that make the most facets.
// $limit: integer = 10, how many rows
MATCH (r:Region)-[e:ADJACENT]->(:Region) WHERE r.atlas = $atlas
RETURN e.layer AS layer, e.neuron AS neuron, count(*) AS facets
ORDER BY facets DESC, layer, neuron
LIMIT $limit
