MATCH (f:Finding {id: $id})
DETACH DELETE f
