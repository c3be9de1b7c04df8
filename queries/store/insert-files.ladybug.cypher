// The same from files. The list is filled with quoted paths, as it cannot be a parameter.
COPY TABLE FROM [FILES] (file_format = 'parquet', OPTIONS)
