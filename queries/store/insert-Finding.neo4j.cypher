UNWIND range(0, size($id) - 1) AS i
CREATE (:Finding {
  id: $id[i], atlas: $atlas[i], name: $name[i], verdict: $verdict[i], reason: $reason[i], recipe: $recipe[i],
  summary: $summary[i], system: $system[i]})
RETURN count(*) AS rows
