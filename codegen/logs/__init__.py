"""Reading logs as robots write them, and putting them on a problem's step."""

from .format import LogFormat
from .log import Log, read_log
from .names import unify_labels
from .sources import split_label
from .table import Table, read_table
from .writing import write_csv

__all__ = ["Log", "LogFormat", "Table", "read_log", "read_table", "split_label", "unify_labels", "write_csv"]
