// For a policy with discrete actions: in how many regions each is chosen, and their volume.
MATCH (r:Region) WHERE r.atlas = $atlas
WITH r.action AS action, r.volume AS volume WHERE action IS NOT NULL
RETURN action, count(*) AS regions, sum(volume) AS volume
ORDER BY action
