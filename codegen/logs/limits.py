"""The sizes past which a log is refused. docs/logs.md states them."""

MAX_FILE_BYTES = 2 * 1024**3
MAX_ROWS = 20_000_000
MAX_COLUMNS = 10_000
MAX_LINE_BYTES = 1024**2
MAX_FORMULA_LENGTH = 2_000
MAX_ARRAY_LENGTH = 64  # a longer array in one message or cell, such as an image or a scan, gives no signals
