"""From draws to a fitted model, tables, comparisons and files."""
