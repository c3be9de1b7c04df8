// The fixed points, once for each region that holds them.
MATCH (p:FixedPoint)-[:LIES_IN]->(r:Region) WHERE p.atlas = $atlas AND (p.atlas + '-fixed-points') IN $findings
RETURN p.number AS number, p.point AS point, p.stability AS stability, p.spectral_radius AS spectral_radius,
  r.id AS region
ORDER BY number, region
