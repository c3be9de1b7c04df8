// TABLE stands for a name from graphstore.tables.
MATCH (n:TABLE {id: $id}) WHERE coalesce(n.atlas, n.owner, n.network_sha256) IS NOT NULL
RETURN n.id AS id
