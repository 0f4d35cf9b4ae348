"""Every patient's visits as arrays, from a table or from a simulation."""
