// A shortest path between two regions; of several, the one with the least ids.
// $source: text, the first region's id
// $target: text, the last region's id
// The statement gives the regions on all shortest paths. Picking one is left to the caller, so both stores agree.
MATCH (a:Region {id: $source})-[whole:ADJACENT* SHORTEST 1..30000]-(b:Region {id: $target}) WHERE a.atlas = $atlas
WITH length(whole) AS least
MATCH (a:Region {id: $source})-[before:ADJACENT* SHORTEST 1..30000]-(n:Region)
WITH least, n.id AS id, length(before) AS step WHERE step < least
MATCH (b:Region {id: $target})-[after:ADJACENT* SHORTEST 1..30000]-(n:Region)
WHERE n.id = id AND step + length(after) = least
WITH n, step
MATCH (n)-[:ADJACENT]-(next:Region)
RETURN step, n.id AS id, collect(next.id) AS neighbors
