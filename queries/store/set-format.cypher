MATCH (a:Atlas {id: $atlas})
SET a.format_version = $format
