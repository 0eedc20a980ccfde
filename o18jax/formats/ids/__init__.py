"""Files of identifications. Each format's reader gives `Match` records, and `collect` screens them."""
