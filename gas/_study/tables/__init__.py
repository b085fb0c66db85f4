"""From a cleaned table to a result. Start with `conclusion`."""
