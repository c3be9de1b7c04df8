MATCH (a:Region)-[e:ADJACENT]->(b:Region) WHERE a.atlas = $atlas AND a.id >= $low AND a.id < $high
RETURN a.id AS source, b.id AS target, e.layer AS layer, e.neuron AS neuron
