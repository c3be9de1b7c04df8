MATCH (n:Finding) WHERE n.atlas = $atlas DETACH DELETE n;
MATCH (n:FixedPoint) WHERE n.atlas = $atlas DETACH DELETE n;
MATCH (n:StateSet) WHERE n.atlas = $atlas DETACH DELETE n;
