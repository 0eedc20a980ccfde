"""Spectrum files: mzML, mzXML and Thermo's through pyopenms, and two-column text."""
