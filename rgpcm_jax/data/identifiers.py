"""Recognise the columns that identify rows, or that a tool added, and so measure nothing."""

import re
from collections.abc import Sequence

import numpy as np

ID_NAME = re.compile(
    r"(?i:(.*[ _.-])?(id|uid|uuid)|id[ _.-].*|row[ _.-]?(names?|id))"
    r"|.*[a-z](Id|ID)|Unnamed: 0(\.\d+)?"
)
COUNTER_NAME = re.compile(
    r"(?i)index|idx|level_0|row([ _.]?(no|num|number))?|obs|case|no\.?|nr\.?|#|\.\.\.1"
)
SUBJECT_NAME = re.compile(
    r"(?i)(subject|subj|patient|participant|respondent|customer|student|sample|specimen|record"
    r"|serial|key|code|number)([ _.]?(no|nr|num|number|code)\.?)?|.*[ _.](no|nr|number|key)\.?"
)
# These name an identifier only if the column has many whole values: "phone" may be yes or no.
LABEL_NAME = re.compile(
    r"(?i)(.*[ _.])?(zip([ _.]?code)?|post(al)?[ _.]?code|phone([ _.]?(no|number))?|ssn|mrn)"
    r"|(subject|patient|participant|respondent|customer|student|employee|account|invoice|specimen)"
    r"([ _.]?(no|nr|num|number|code)\.?)?"
)
MANY_LABELS = 10
# A run of counting numbers shorter than this may well be a measurement.
COUNTING_ROWS = 8
# For each tool: a name that marks its exports, and the other names that it adds to the answers.
TOOLS = {
    "Qualtrics": (
        r"ResponseId|LocationL(at|ong)itude|Duration[ _(]*in_? ?seconds\W?_?|DistributionChannel",
        r"(Start|End|Recorded)Date|Status|IPAddress|Progress|Finished|Recipient\w+|UserLanguage"
        r"|External(Data)?Reference|Q_[A-Z]\w+"
        r"|.*_((First|Last) Click|Page Submit|Click Count|DO(_.*)?)",
    ),
    "SurveyMonkey": (
        r"Collector[ _]?ID",
        r"Respondent[ _]?ID|(Start|End) Date|(IP|Email) Address|(First|Last) Name|Custom Data.*",
    ),
    "REDCap": (r"redcap_\w+|(record|study)_id", r"\w+_(complete|timestamp)"),
    "LimeSurvey": (r"submitdate|lastpage", r"startlanguage|seed|startdate|datestamp|\w+Time"),
}


def is_identifier(name: str, values: np.ndarray, first: bool) -> bool:
    """Judge a column of numbers by its name and its values. `first` is true for a table's first."""
    if LABEL_NAME.fullmatch(name):
        distinct = np.unique(values[np.isfinite(values)])
        if len(distinct) > MANY_LABELS and (distinct % 1 == 0).all():
            return True
    return bool(ID_NAME.fullmatch(name)) or counts_rows(name, values, first)


def counts_rows(name: str, values: np.ndarray, first: bool) -> bool:
    for head in (values[:100], values[:100_000]):  # the short head rules out most columns quickly
        if not np.isfinite(head).all() or (head % 1 != 0).any() or len(np.unique(head)) < len(head):
            return False
    if COUNTER_NAME.fullmatch(name):
        return True
    values = values.astype(float)
    if len(values) >= COUNTING_ROWS and np.ptp(values) == len(values) - 1:  # in any order
        return True
    steps = np.diff(values)
    if not first or len(values) < 4 * COUNTING_ROWS or (steps <= 0).any():
        return False
    # Row numbers from which some rows were removed only rise. So does a sorted measurement, but
    # seldom by ones or from about zero.
    from_the_start = 0 <= values[0] <= 5 * np.median(steps) <= 15
    return bool(SUBJECT_NAME.fullmatch(name) or from_the_start or np.mean(steps == 1) >= 0.75)


def added_by_survey_tool(names: Sequence[str]) -> tuple[str, list[str]]:
    """Return the name of the tool that exported these columns, and those that are its own."""
    for tool, (marks, others) in TOOLS.items():
        if any(map(re.compile(marks).fullmatch, names)):
            added = [name for name in names if re.fullmatch(f"{marks}|{others}", name)]
            if len(added) > 1:
                return tool, added
    return "", []
