"""What the name of a column says about it."""

import re

ROW_NAMES = "row|user|customer|member|person|respondent|student|subject|voter"
COLUMN_NAMES = "col|column|item|movie|film|product|book|isbn|song|artist|joke|question"
_LABEL_NAMES = f"{ROW_NAMES}|{COLUMN_NAMES}|id|index|key|name|label|sample|gene|country|city"
TIME_NAMES = "date|time|timestamp|year|month|week|day"
_PAIR_NAMES = (
    "u|i|uid|iid|visitor|session|client|account|buyer|reader|listener|player|author|playlist|order"
    "|basket|page|url|article|track|video|game|app|sku|asin|title|tag|paper|post|ad|source|target"
    "|src|dst|from|to|node|follower|followee"
)
COUNT_NAMES = (
    "count|cnt|n|num|play|playcount|listen|click|view|visit|purchase|weight|quantity|qty"
    "|freq|frequency|strength|confidence"
)


def is_named(name: str, names: str) -> bool:
    return bool(re.fullmatch(f"({names})s?[ _.-]?(id|name|index|no)?", name, re.IGNORECASE))


def names_ids(name: str) -> bool:
    return bool(re.search(r"((^|[ _.-])(?i:id)|[a-z]I[dD])$|^Unnamed: 0$|^__index_level", name))


def names_labels(name: str) -> bool:
    """Whether a leading column of this name is likely to hold labels, even if they are numbers."""
    return names_ids(name) or is_named(name, f"{_LABEL_NAMES}|{TIME_NAMES}")


def names_click_column(name: str) -> bool:
    """Whether this is a usual name in a list of clicks."""
    names = f"{ROW_NAMES}|{COLUMN_NAMES}|{_PAIR_NAMES}|{COUNT_NAMES}|event|action|rating"
    return names_labels(name) or is_named(name, names)
