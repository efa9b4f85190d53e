"""What the name of a column says about it."""

import re

ROW_NAMES = "row|user|customer|member|person|respondent|student|subject|voter"
COLUMN_NAMES = "col|column|item|movie|film|product|book|isbn|song|artist|joke|question"
_LABEL_NAMES = f"{ROW_NAMES}|{COLUMN_NAMES}|id|index|key|name|label|sample|gene|country|city"
TIME_NAMES = "date|time|timestamp|year|month|week|day"


def is_named(name: str, names: str) -> bool:
    return bool(re.fullmatch(f"({names})s?[ _.-]?(id|name|index|no)?", name, re.IGNORECASE))


def names_ids(name: str) -> bool:
    return bool(re.search(r"((^|[ _.-])(?i:id)|[a-z]I[dD])$|^Unnamed: 0$|^__index_level", name))


def names_labels(name: str) -> bool:
    """Whether a leading column of this name is likely to hold labels, even if they are numbers."""
    return names_ids(name) or is_named(name, f"{_LABEL_NAMES}|{TIME_NAMES}")
