"""The binary formats, each told by its first bytes."""
