UNWIND range(0, size($id) - 1) AS i
CREATE (:Atlas {
  id: $id[i], name: $name[i], network_sha256: $network_sha256[i], inputs: $inputs[i], outputs: $outputs[i],
  complete: $complete[i], format_version: $format_version[i], created: $created[i], regions: $regions[i],
  edges: $edges[i], volume: $volume[i]})
RETURN count(*) AS rows
