MATCH (a:Atlas {id: $atlas})
SET a.complete = $complete, a.regions = $regions, a.edges = $edges, a.volume = $volume
