UNWIND range(0, size($id) - 1) AS i
CREATE (:StudyRun {
  id: $id[i], atlas: $atlas[i], study: $study[i], finished: $finished[i], summary: $summary[i], system: $system[i]})
RETURN count(*) AS rows
