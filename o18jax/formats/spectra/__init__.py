"""Spectrum files: mzML and mzXML through pyopenms, and two-column text."""
