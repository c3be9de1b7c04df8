// The cells from which a cell may be reached, and over how few edges at best. It needs [transitions].
// $cell: text, a cell's id
MATCH (c:Cell {id: $cell})<-[path:MAPS_TO* SHORTEST 1..30000]-(n:Cell)
RETURN n.id AS id, length(path) AS edges, n.fate AS fate
ORDER BY edges, id
