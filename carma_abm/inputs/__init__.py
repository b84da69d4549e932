"""What users write: values, tables and code."""
