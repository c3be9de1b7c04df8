UNWIND range(0, size($id) - 1) AS i
CREATE (:System {
  id: $id[i], atlas: $atlas[i], name: $name[i], states: $states[i], loop: $loop[i],
  format_version: $format_version[i], created: $created[i]})
RETURN count(*) AS rows
