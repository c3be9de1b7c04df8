UNWIND range(0, size($source) - 1) AS i
MATCH (a:Region {id: $source[i]})
MATCH (b:Region {id: $target[i]})
CREATE (a)-[:ADJACENT {layer: $layer[i], neuron: $neuron[i]}]->(b)
RETURN count(*) AS rows
