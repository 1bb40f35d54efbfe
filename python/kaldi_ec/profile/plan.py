"""The steps of learning as its progress is shown: their titles in order, and about how long each takes."""

READING_MODEL = "reading the model"
READING_RECORDINGS = "reading the recordings"
COMPARING = "comparing with the earlier profile"
WRITING = "writing the profile"
OF_POOL = "the pool: "

# In seconds, for one speaker and a published model. Only their ratios matter.
_LEARNING = {
    "checking the recordings": 6.0,
    "measuring the pace": 4.0,
    "finding what the voices share": 4.0,
    "adapting to the speakers": 65.0,
    "choosing the word penalty": 1.5,
    "counting confused sounds": 3.0,
    "trying other pronunciations": 7.0,
    "trying to correct words": 1.5,
    "calibrating confidences": 1.0,
}
_PHRASES = {"learning the phrases": 50.0}


def planned_steps(learns_pool: bool, has_phrases: bool, compares: bool) -> dict[str, float]:
    pool = {OF_POOL + title: cost for title, cost in _LEARNING.items()} if learns_pool else {}
    last = (_PHRASES if has_phrases else {}) | ({COMPARING: 12.0} if compares else {})
    return {READING_MODEL: 5.0, READING_RECORDINGS: 2.0, **pool, **_LEARNING, **last, WRITING: 3.0}
