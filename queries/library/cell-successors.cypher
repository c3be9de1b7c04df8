// The cells that a cell's states can land in, and after how many steps. It needs [transitions].
// $cell: text, a cell's id
MATCH (c:Cell {id: $cell})-[e:MAPS_TO]->(n:Cell)
RETURN n.id AS id, e.steps AS steps, n.fate AS fate, n.steps AS steps_left
ORDER BY id, steps
