MATCH (s:StateSet {id: $id})
SET s.recipe = $recipe
