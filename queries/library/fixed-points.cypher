// The closed loop's fixed points, once for each region that holds them.
MATCH (p:FixedPoint) WHERE p.id IN $fixed_points
OPTIONAL MATCH (p)-[:LIES_IN]->(r:Region)
RETURN p.number AS number, p.point AS point, p.stability AS stability, p.spectral_radius AS spectral_radius,
  r.id AS region
ORDER BY number, region
