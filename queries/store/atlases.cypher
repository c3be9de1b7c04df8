// Other people's Atlas nodes have no network hash.
MATCH (a:Atlas) WHERE a.network_sha256 IS NOT NULL AND a.format_version IS NOT NULL
RETURN a.id AS id, a.name AS name, a.inputs AS inputs, a.outputs AS outputs, a.complete AS complete,
  a.regions AS regions, a.edges AS edges, a.volume AS volume, a.created AS created, a.format_version AS format_version,
  a.network_sha256 AS network_sha256
ORDER BY created, id
