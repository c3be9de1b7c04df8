// Other people's System nodes have no format version.
MATCH (s:System) WHERE s.atlas IS NOT NULL AND s.format_version IS NOT NULL
RETURN s.id AS id, s.atlas AS atlas, s.name AS name, s.states AS states, s.loop AS loop,
  s.format_version AS format_version, s.created AS created
ORDER BY created, id
