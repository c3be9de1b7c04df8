// Each pair of adjacent regions whose determinants differ in sign: the map folds over there.
MATCH (a:Region)-[e:ADJACENT]-(b:Region) WHERE a.atlas = $atlas AND a.determinant > 0 AND b.determinant < 0
RETURN a.id AS positive, b.id AS negative, e.layer AS layer, e.neuron AS neuron
ORDER BY positive, negative
