"""The two formats of a sample sheet, and what is done to the rows of either.

See `formats/sample_sheet.py`.
"""
