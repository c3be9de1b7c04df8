// The controller's regions that an attractor's cells meet, with the action in each.
// $set: text = attractor-0, an attractor's name
MATCH (c:Cell)-[:MEETS]->(r:Region) WHERE c.owner IN $graphs AND c.fate = $set
RETURN r.id AS id, r.action AS action, count(*) AS cells
ORDER BY cells DESC, id
