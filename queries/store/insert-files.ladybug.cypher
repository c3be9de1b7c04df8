// TABLE stands for a name from graphstore.tables. The list is filled with quoted paths, as it cannot be a parameter.
COPY TABLE FROM [FILES] (file_format = 'parquet')
