"""Sizes past which a file is refused. Each is far above real use; docs/inputs.md lists them."""

MAX_ARRAY_LENGTH = 50_000_000  # points in a spectrum, or spectra in a file
MAX_EXPANSION = 300  # unpacked over packed size of compressed data
MAX_TABLE_EXPANSION = 100  # the same ratio for tables and identifications, which are held in memory
FREE_BYTES = 32 << 20  # what any file may unpack to, before those ratios apply
MAX_XML_TEXT = 512 << 20  # bytes between two tags
MAX_XML_DEPTH = 256
MAX_LINE = 16 << 20  # characters
