"""What the names of columns say."""

import re
from collections.abc import Iterable, Sequence

_ITEM_NOUNS = "movie|product|book|film|song|track|anime|game|business|article|recipe|joke|beer"


def _ids(nouns: str) -> str:
    return rf"({nouns})s?(id|ids|idx|index|key|no|number)?|id({nouns})"


# For each role, patterns from the surest to the least sure, over names in lower case without punctuation.
USUAL_NAMES = {
    "user": (
        _ids("user"),
        _ids("reviewer|customer|cust|member|visitor|rater|reader|listener|viewer|account|client") + "|uid",
        "username|profilename|u|row",
    ),
    "item": (
        _ids("item"),
        _ids(_ITEM_NOUNS) + "|asin|isbn|iid",
        "parentasin|sku|(movie|book)?title|(item|product|movie)name|artist(id)?|i|col|column",
        f"({_ITEM_NOUNS})(title|name)",
    ),
    "rating": (
        "ratings?",
        "overall|stars?|score|(book|movie|user|item|product|star|overall)rating|reviewscore",
        "rate|value|r",
        "(?!avg|average|mean|median|num|n|total|count|content|age)[a-z]+rating|ratingvalue",
    ),
    "timestamp": (
        "timestamp|unixreviewtime",
        "time|ts|datetime|unixtime|ratedat|createdat|(rating|review)?date|t",
    ),
}
# In a log of events these take the place of the rating's and the time's.
EVENT_NAMES = USUAL_NAMES | {
    "rating": (
        "ratings?|strength|confidence|weight|quantity|qty|count|n|(n|num)?(play|click|view|listen|purchase|event)(s|count)",
        *USUAL_NAMES["rating"][1:],
    ),
    "timestamp": (
        *USUAL_NAMES["timestamp"],
        "(invoice|order|event|purchase|transaction|click|view|play)(date|time|datetime|timestamp)|[a-z]+edat",
    ),
}
# From this pattern on, a name says little: a `title` may be a film's or a review's.
WEAK = 2
ID_NAME = re.compile(r"(?!(in)?valid$|(un|pre)?paid$|android$|hybrid$).{2,}(id|uuid)s?|.+(code|key|number)")
ROW_ID = re.compile(
    r"(review|rating|row|record|order|transaction|session|event|comment|response|invoice|zip|post(al)?).*"
)
NEVER_AN_ID = re.compile(
    r".*(rating|score|stars|votes?|count|price|amount|quantity|age|year|date|time(stamp)?|comment|review|text|summary|notes?)"
)
# Columns of yes and no. The first kind says whether the row is an event at all, as in a log of impressions.
# The second may say that too, or only what came of an event.
_FLAG = "(is|was|has|did|user)?({})(flag|yn|ind|indicator)?"
HAPPENED = re.compile(
    _FLAG.format("(click|view|watch|play|listen|interact|visit)(ed)?|tapped|engaged|opened")
)
OUTCOME = re.compile(
    _FLAG.format(
        "(purchas|lik|sav|shar|install|order|book|accept|convert|download|favou?rit|subscrib|complet|redeem|select"
        "|respond|finish)(e|ed)?|buy|bought|read|seen|chosen|conversion|(added|add)(to)?cart|interaction|engagement"
        "|label|target|y|response|reward|outcome|feedback|relevant|positive|success"
    )
)


def name_key(name: str) -> str:
    # RecBole appends a type, as in "user_id:token".
    return re.sub(r":(token|float)$|[\W_]", "", name.casefold())


def candidates(patterns: Sequence[str], names: Sequence[str], free: Iterable[int]) -> tuple[int, list[int]]:
    """The surest of a role's `patterns` that any of the `free` columns matches, and those columns."""
    keys = {index: name_key(names[index]) for index in free}
    for sureness, pattern in enumerate(patterns):
        if matches := [index for index, key in keys.items() if re.fullmatch(pattern, key)]:
            return sureness, matches
    return 0, []


def is_long_header(names: Sequence[str]) -> bool:
    """Whether these are the columns of a table with a row for each rating, and not those of a wide one."""
    everywhere = range(len(names))
    user, item = (candidates(USUAL_NAMES[role], names, everywhere)[1] for role in ("user", "item"))
    return bool(user and item) or any(name_key(name) == "rating" for name in names)


def is_flag_name(name: str) -> bool:
    return bool(HAPPENED.fullmatch(name_key(name)) or OUTCOME.fullmatch(name_key(name)))


def is_user_name(name: str) -> bool:
    sureness, matches = candidates(USUAL_NAMES["user"], [name], [0])
    return bool(matches) and (sureness < WEAK or name_key(name) == "username")
