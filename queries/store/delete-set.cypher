MATCH (s:StateSet {id: $id})
DETACH DELETE s
