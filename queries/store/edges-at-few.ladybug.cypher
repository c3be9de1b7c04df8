// Under UNWIND, Ladybug joins the whole edge table first. This compares each region with each id instead.
MATCH (a:Region)-[e:ADJACENT]-(b:Region) WHERE a.id IN $ids
RETURN a.id AS source, b.id AS target, e.layer AS layer, e.neuron AS neuron
