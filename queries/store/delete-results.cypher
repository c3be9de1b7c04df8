MATCH (n:Finding) WHERE n.atlas = $atlas DETACH DELETE n;
MATCH (n:FixedPoint) WHERE n.atlas = $atlas DETACH DELETE n;
MATCH (n:StateSet) WHERE n.atlas = $atlas DETACH DELETE n;
MATCH (n:System) WHERE n.atlas = $atlas AND n.format_version IS NOT NULL DETACH DELETE n;
