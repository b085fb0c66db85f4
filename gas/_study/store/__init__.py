"""The study file, which keeps every round and result."""
