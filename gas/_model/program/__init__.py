"""A model that is an executable: `program` runs it, `templates` fills its input files, and `logs`
finds the numbers in what it writes.
"""
