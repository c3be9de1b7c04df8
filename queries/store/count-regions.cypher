MATCH (r:Region) WHERE r.atlas = $atlas
RETURN count(*) AS regions, sum(r.volume) AS volume, count(r.volume) AS measured
