// Regions with their edges, whose ends are places among these regions and then $known. So few need the index.
CALL {
  UNWIND range(0, size($known) - 1) AS i
  OPTIONAL MATCH (r:Region {id: $known[i]})
  WITH r ORDER BY i
  RETURN collect([r]) AS known
}
CALL {
  UNWIND range(0, size($id) - 1) AS i
  CREATE (r:Region {
    id: $id[i], atlas: $atlas[i], pattern: $pattern[i], normals: $normals[i], offsets: $offsets[i], matrix: $matrix[i],
    shift: $shift[i], center: $center[i], volume: $volume[i], box_volume: $box_volume[i], facets: $facets[i],
    degree: $degree[i], determinant: $determinant[i], spectral_radius: $spectral_radius[i],
    on_boundary: $on_boundary[i], action: $action[i]})
  WITH r ORDER BY i
  RETURN collect([r]) AS made
}
CALL {
  WITH known, made
  WITH made + known AS ends
  UNWIND range(0, size($source) - 1) AS i
  WITH i, ends[$source[i]][0] AS a, ends[$target[i]][0] AS b WHERE a IS NOT NULL AND b IS NOT NULL
  CREATE (a)-[:ADJACENT {layer: $layer[i], neuron: $neuron[i]}]->(b)
  RETURN count(*) AS edges
}
RETURN size(made) AS regions, edges
