"""Logs as tables: CSV, TSV, xlsx, Parquet and data frames."""
