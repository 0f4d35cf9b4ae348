"""The whole pipeline, from visits to a regime and its value."""
