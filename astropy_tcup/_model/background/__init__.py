"""Objects that do not belong to the relation."""
