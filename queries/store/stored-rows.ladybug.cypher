// How many rows a table of nodes has room for, deleted ones included. TABLE stands for its name.
CALL storage_info('TABLE') WHERE column_name = 'id_null' RETURN CAST(sum(num_values) AS INT64) AS rows
