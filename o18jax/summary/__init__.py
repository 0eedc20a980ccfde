"""From ions to peptides, proteins and comparisons, and how accurate they are."""
