UNWIND range(0, size($id) - 1) AS i
CREATE (:StateSet {
  id: $id[i], atlas: $atlas[i], name: $name[i], kind: $kind[i], volume: $volume[i], polyhedra: $polyhedra[i],
  recipe: $recipe[i], summary: $summary[i], side: $side[i], system: $system[i]})
RETURN count(*) AS rows
