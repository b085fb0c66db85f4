"""Rare events: what an `event` is, how to sample one (`rare`), and its checked chance (`tail`).

`gas._aims` chooses the runs that check it.
"""
