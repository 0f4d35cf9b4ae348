"""From a table to checked visits, and from visits to arrays."""
