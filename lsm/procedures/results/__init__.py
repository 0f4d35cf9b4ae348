"""All that is shown of a result, computed once. The report and its files only present it.

A section is a subclass of `Section`, a line in `record.SECTIONS` and a template of its name.
"""
