"""From tables of patients, results, prescriptions and outcomes to a table of visits."""
