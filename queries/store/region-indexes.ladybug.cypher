CALL show_indexes() WHERE table_name = 'Region' RETURN index_name AS name
