// The last ones that the schema creates.
SHOW INDEXES YIELD name, state WHERE name IN ['polymarch_system_atlas', 'polymarch_region_atlas'] AND state = 'ONLINE'
RETURN name
