"""One description of a result, the `Report`, from which its text, JSON and web page are written.

`outputs` and `directions` give the rows of its two sections, and `fields` its JSON.
"""
