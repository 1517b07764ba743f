"""Tables in files: CSV and its relatives, Excel workbooks and Parquet."""
