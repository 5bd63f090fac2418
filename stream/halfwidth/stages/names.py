"""Which names look like a misspelling of which."""

import re
from difflib import SequenceMatcher
from functools import lru_cache
from itertools import permutations

_NEAR, _NEAR_WORD = 0.8, 0.7
_NEGATIONS = ("un", "de", "dis", "non", "not", "no", "re")


@lru_cache(maxsize=4096)
def similarity(wanted: str, seen: str) -> float:
    """From 0 to 1. Letter case, punctuation and the order of words don't count."""
    ours, theirs = _words(wanted), _words(seen)
    spellings = {("".join(ours), "".join(theirs)), ("".join(sorted(ours)), "".join(sorted(theirs)))}
    return max(SequenceMatcher(None, *pair, autojunk=False).ratio() for pair in spellings)


@lru_cache(maxsize=4096)
def bare(name: str) -> str:
    """Without letter case or punctuation."""
    return "".join(_words(name))


def is_near(wanted: str, seen: str) -> bool:
    """`step_1` and `step_2` are two things, and so are `subscribe` and `unsubscribe`."""
    ours, theirs = bare(wanted), bare(seen)
    numbers = re.findall(r"\d+", ours), re.findall(r"\d+", theirs)
    if all(numbers) and numbers[0] != numbers[1]:
        return False
    shorter, longer = sorted((ours, theirs), key=len)
    if any(prefix in longer[:-3] and longer.replace(prefix, "", 1) == shorter for prefix in _NEGATIONS):
        return False
    # A long word in common says little: `Subscription Created` is not `Subscription Cancelled`.
    rests = [
        " ".join(word for word in _words(one) if word not in _words(other))
        for one, other in permutations((wanted, seen))
    ]
    if all(rests) and similarity(*rests) < _NEAR_WORD:
        return False
    return similarity(wanted, seen) >= _NEAR or theirs.startswith(f"{ours}allocation")  # as Eppo names experiments


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name[:80]).casefold()) or [name[:80]]
