"""The study file, which keeps every round and result. ``docs/formats.md`` describes its format.

``database.py`` provides SQLite transactions, ``study_store.py`` reads and writes the tables, and
``campaign.py`` plans the next round whenever the file holds all results of the previous one.
"""
