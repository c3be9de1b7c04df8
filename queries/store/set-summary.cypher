MATCH (s:StateSet {id: $id})
RETURN s.summary AS summary
