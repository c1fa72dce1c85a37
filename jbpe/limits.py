"""Limits on size, checked before the memory is allocated. docs/files.md lists them."""

PARAMETERS = 6
ROWS = 100_000_000  # of a text table, or shots in an array
LINE_CHARACTERS = 1_000_000
CELLS = 50_000_000  # points x settings x outcomes
OUTCOMES = 100_000
UNPACKED_BYTES = 2_000_000_000  # of an archive
HELD_BYTES = 500_000_000  # of a binary file that comes through a pipe, or is compressed
JSON_BYTES = 200_000_000
COUNT = 10**15  # whole numbers stay exact in float64
PARTS = 1_000_000  # of one reading: a megapixel image
READING_VALUES = 250_000_000  # readings x parts
LETTERS = 100  # different ones, in strings
NETWORK_WEIGHTS = 100_000_000
TEXT_BYTES = 200_000_000  # of an array of text, a MATLAB struct or a spreadsheet, unpacked
