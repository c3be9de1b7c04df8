MATCH (a:Region) USING INDEX a:Region(id) WHERE a.id >= $low AND a.id < $high AND a.atlas = $atlas
MATCH (a)-[e:ADJACENT]->(b:Region)
RETURN collect([a.id, b.id, e.layer, e.neuron]) AS rows
