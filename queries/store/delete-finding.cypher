// With the fixed points that go with it.
MATCH (p:FixedPoint) WHERE p.atlas = $atlas AND p.id STARTS WITH $points DETACH DELETE p;
MATCH (f:Finding {id: $id}) DETACH DELETE f;
