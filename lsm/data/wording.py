"""What an outcome's label or a value label says, in the English of clinical tables."""

import re

from lsm.schema.labels import label_key

_DEATH = (
    "dead|deaths?|died|die|deceased|expired|fatal|mortality|killed|dod|doc"
    "|non ?surviv\\w*|(did ?)?(not|n t) surviv\\w*|(not|no longer) (alive|living)"
)
_ENDINGS = (
    "discharg\\w*|home|\\w*transplant\\w*|transfer\\w*|relaps\\w*|recurr\\w*|progress(ed|ion)"
    "|recover\\w*|cured?|fail(ed|ure)|events?|donor"
)
_FOLLOW_UP = r"(follow ?up|f ?u|study|trial|observation|contact)"
_SURVIVAL = (
    r"(still |known |presumed |remain(s|ed) )?(alive|living)( .*)?|lived?|awd|ned"
    r"|surviv(e[ds]?|ors?|ing|al)( .*)?|(right ?|admin\w* )?censor\w*( .*)?|cens|cnsr"
    rf"|(no|not|non|without|did ?(not|n t)) ?({_DEATH}|{_ENDINGS}|outcome|endpoint)( yet)?"
    r"|\w+ free( survival)?"
    r"|no evidence of disease|ongoing|continuing|at risk"
    rf"|(still )?(in|on|under) (the )?({_FOLLOW_UP}|care|hospital|icu)"
    r"|still (hospitali[sz]ed|admitted|followed|enrolled|(an )?inpatient)"
    rf"|(reached )?end of (the )?{_FOLLOW_UP}|{_FOLLOW_UP} (end(ed)?|closed|closure|complet\w+)"
    rf"|complete[dr]?( (the )?{_FOLLOW_UP})?"
)
_LOSS = (
    r"(lost|loss) ?(to|of|in|during|from)? ?(follow(ed)? ?up|f ?u|contact|view)( .*)?|lost|lt?fu?p?"
    r"|(consent )?withdr(ew|awn|awal)( (of )?consent| from (the )?(study|trial)| by \w+)?"
    r"|drop(ped)? ?outs?|moved away|emigrat\w+"
)
_NO = "0|no|n|false|f|unchecked|none"
_UNANSWERED = (
    r"refus\w*|declined|missing|unknown|unsure|skipped|dk|n ?a|inap\w*|invalid"
    r"|(do ?n t|dont|do not|does ?n t|does not) (know|apply|remember)|no (answer|response|data)"
    r"|prefer not|(not|un) ?(applicable|available|answer\w*|asked|ascertained|assessed|collected"
    r"|done|known|measured|recorded|reported|stated|sure|tested)"
)


def _words(label: object) -> str:
    """Without punctuation, or a code in front as in `0:LIVING`."""
    return re.sub(r"^\d+ (?=[a-z])", "", " ".join(re.findall(r"[^\W_]+", label_key(label))))


def _mentions(pattern: str, label: object) -> bool:
    return bool(re.search(rf"\b({pattern})\b", _words(label)))


def _is(pattern: str, label: object) -> bool:
    """The whole label, unless it goes on to name an ending, as `alive, discharged home` does."""
    if not re.fullmatch(pattern, words := _words(label)):
        return False
    rest = re.sub(r"\b(no|not|non|without|n t|with|or|at home)\b.*|\w+ free", "", words)
    return not _mentions(f"{_DEATH}|{_ENDINGS}", rest) or words.startswith("censor")


def means_survival(label: object) -> bool:
    """Followed to the end with no event."""
    return _is(_SURVIVAL, label)


def means_loss(label: object) -> bool:
    """No longer followed, with no event until then."""
    return _is(_LOSS, label)


def means_no_event(label: object) -> bool:
    return label_key(label) in _NO.split("|") or means_survival(label) or means_loss(label)


def means_death(label: object) -> bool:
    return bool(re.fullmatch(_DEATH, _words(label)))


def means_ending(label: object) -> bool:
    """Known to be a real event. Any other label is taken for one, but might not be."""
    return _mentions(f"{_DEATH}|{_ENDINGS}", label) and not means_no_event(label)


def means_unanswered(label: object) -> bool:
    return _mentions(_UNANSWERED, label) and not re.search(r"\d", _words(label))
