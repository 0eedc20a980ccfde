"""results.mzTab: a summary quantification file of mzTab 1.0 (Griss 2014, doi:10.1074/mcp.O113.036681)."""
