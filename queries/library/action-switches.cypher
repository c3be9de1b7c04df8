// The pairs of neighbouring regions between which a policy with discrete actions switches.
// $limit: integer = 100, how many rows
MATCH (a:Region)-[:ADJACENT]->(b:Region) WHERE a.atlas = $atlas
WITH a.id AS id, a.action AS action, b.id AS neighbor, b.action AS other_action WHERE action <> other_action
RETURN id, action, neighbor, other_action
ORDER BY id, neighbor
LIMIT $limit
