"""Every reader and writer, one file per format."""
