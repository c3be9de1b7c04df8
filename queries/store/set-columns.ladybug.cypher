CALL table_info('StateSet') RETURN name
