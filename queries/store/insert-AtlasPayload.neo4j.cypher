UNWIND range(0, size($id) - 1) AS i
CREATE (:AtlasPayload {id: $id[i], atlas: $atlas[i], name: $name[i], stamp: $stamp[i], part: $part[i], data: $data[i]})
RETURN count(*) AS rows
