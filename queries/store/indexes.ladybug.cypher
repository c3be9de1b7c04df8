CALL show_indexes() RETURN table_name AS name
