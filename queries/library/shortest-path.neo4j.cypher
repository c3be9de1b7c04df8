// A shortest path between two regions; of several, the one with the least ids.
// $source: text, the first region's id
// $target: text, the last region's id
// The statement gives the regions on all shortest paths. Picking one is left to the caller, so both stores agree.
UNWIND [0, 1] AS side
MATCH (origin:Region {id: [$source, $target][side]}) WHERE origin.atlas = $atlas
// If the planner expects a single row here, it tries every path. A list keeps it to a breadth-first search.
WITH collect([side, origin]) AS found
UNWIND found AS pair
WITH pair[0] AS side, pair[1] AS origin
MATCH path = (origin)-[:ADJACENT*0..]-(n)
WITH side, n, min(length(path)) AS hops
WITH n, sum(hops) AS total, sum(hops * (1 - side)) AS step, count(*) AS sides WHERE sides = 2
WITH min(total) AS least, collect([n, total, step]) AS all
UNWIND all AS one
WITH one[0] AS n, one[2] AS step, one[1] = least AS shortest WHERE shortest
OPTIONAL MATCH (n)-[:ADJACENT]-(next:Region)
RETURN step, n.id AS id, collect(next.id) AS neighbors
