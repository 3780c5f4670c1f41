"""What the heading of a column says about its times."""

from __future__ import annotations

import re

from compartml.files.labels import name_key

UNIT_DAYS = {"hour": 1 / 24, "day": 1.0, "week": 7.0, "month": 365 / 12, "year": 365.0}

_DATE_WORDS = frozenset({"date", "dates", "datum", "fecha", "datetime", "дата", "日期", "日付"})
_TIME_WORDS = frozenset({"t", "time", "times", "timestamp", "zeit", "temps", "tiempo", "tempo"})
_TIME_NAME = re.compile(r"(?:(\w+) (?:in )?)?[(\[]?(hour|day|week|month|year)s?[)\]]?")
# Each matches a whole word of a heading, such as "epiweek", "weekofyear" or "KW".
_UNIT_WORDS = {
    "week": r"\w*week(?!day|ly|end$)\w*|(?:epi|iso)?wk|woy|ew|se|kw|\w*woche|semanas?|semaines?"
    r"|settimana",
    "month": r"month(?!ly)\w*|(?:year|calendar)month|mes|mois|monat|mese",
    "day": r"days?|dayof\w+|day(?:no|num|number)|doy|yday|d[ií]as?|jours?|tage?|giorno",
    "hour": r"hours?",
    "year": r"(?:epi|iso|mmwr|calendar)?years?|yr|a[nñ]o|anio|anno|ann[eé]e|jahr",
}
_OPENING = re.compile(
    r"(?:week|wk)?(?:start|begin|commenc)(?:s|ing|ning)?(?:date)?|from|in[ií]cio|d[eé]but|\w*beginn"
)


def is_time_word(name: str) -> bool:
    """Whether a heading is just a word for time, such as "t" or "Zeit"."""
    return name_key(name) in _TIME_WORDS


def is_time_name(name: str) -> bool:
    """Whether a heading is just a word for a time, a date or a unit of time."""
    return is_time_word(name) or name_key(name) in _DATE_WORDS or stated_unit(name) is not None


def is_date_name(name: str) -> bool:
    """Whether a heading mentions a date, as "onset date" does but "cases to date" does not."""
    key = name_key(name)
    return not _DATE_WORDS.isdisjoint(re.findall(r"\w+", key)) and "to date" not in key


def stated_unit(name: str) -> str | None:
    """The unit in a name that says nothing else, such as "week" or "time (days)"."""
    match = _TIME_NAME.fullmatch(name_key(name))
    return match[2] if match and (match[1] is None or match[1] in _TIME_WORDS) else None


def unit_in(name: str) -> str | None:
    """The unit that any name mentions: weeks for "MMWR week", "year_week" and "week of year"."""
    found = None
    for word in _words(name):
        for unit, pattern in _UNIT_WORDS.items():
            if re.fullmatch(pattern, word):
                if unit != "year":
                    return unit
                found = unit
    return found


def counts_within_a_year(name: str) -> bool:
    """As "week of year" and "epiweek" do. A plain "week" may count from any start."""
    pattern = r"of ?(?:the )?year|\b(?:epi|iso|mmwr|calendar|kalender|(?:doy|woy|yday|se|kw|ew)\b)"
    return bool(re.search(pattern, " ".join(_words(name))))


def opens_a_period(name: str) -> bool:
    """As "week_start_date", "Week commencing" and "week of" do, but not "days since start"."""
    words = _words(name)
    if {"since", "after", "onset", "symptom", "symptoms"}.intersection(words):
        return False
    if "from" in words[1:-1]:
        return False
    is_short_form = words in (["week", "of"], ["w", "c"], ["wc"]) or words[:2] == ["first", "day"]
    return is_short_form or any(map(_OPENING.fullmatch, words))


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W\d]+", name_key(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)))
