// The undecided cells at the edge of what is proved: their centres come to a known fate. The largest come first.
// $limit: integer = 20, how many rows
MATCH (c:Cell) WHERE c.owner IN $graphs AND c.cause IN ['border', 'wide']
RETURN c.id AS id, c.lower AS lower, c.upper AS upper, c.volume AS volume, c.cause AS cause, c.part AS part
ORDER BY volume DESC, id
LIMIT $limit
