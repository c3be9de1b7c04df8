UNWIND $ids AS wanted
MATCH (a:Region {id: wanted})-[e:ADJACENT]-(b:Region)
RETURN a.id AS source, b.id AS target, e.layer AS layer, e.neuron AS neuron
