// The cells from which a cell may be reached, and over how few edges at best. It needs [transitions].
// $cell: text, a cell's id
MATCH (c:Cell {id: $cell})
// If the planner expects a single row here, it tries every path. A list keeps it to a breadth-first search.
WITH collect(c) AS found
UNWIND found AS c
MATCH path = (c)<-[:MAPS_TO*1..]-(n)
WITH c, n, min(length(path)) AS edges WHERE n <> c
RETURN n.id AS id, edges, n.fate AS fate
ORDER BY edges, id
