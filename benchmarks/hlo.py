"""Count what a GPU would do for a compiled program, from the text that XLA gives of it."""

import re
from collections import Counter

# Every other instruction is a launch: a fusion, a copy or a call of a library.
FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "copy-done", "after-all"}
FREE |= {"opt-barrier", "async-done", "async-update"}
INSTRUCTION = re.compile(r"^\s+(?:ROOT )?\S+ = (?:\(.*?\)|\S+) ([\w-]+)\((.*)$", re.MULTILINE)


def per_iteration(text: str, scan_length: int) -> Counter[str]:
    """The `launches` and host `waits` of a step of the scan. A scan of one is the whole program.

    A loop of known length counts in full. One of unknown length counts once, and a conditional as
    its longest branch. Each of those two is a wait.
    """
    bodies = dict(re.findall(r"^(?:ENTRY )?%(\S+) \(.*?\{\n(.*?)^\}", text, re.M | re.S))
    entry = re.findall(r"^ENTRY %(\S+)", text, re.MULTILINE)[0]

    def count(name: str) -> Counter[str]:
        found = Counter[str]()
        for kind, rest in INSTRUCTION.findall(bodies[name]):
            if kind == "while":
                body, turns = _loop(rest)
                found += Counter({key: n * (turns or 1) for key, n in count(body).items()})
                found["waits"] += turns is None
            elif kind == "conditional":
                listed = re.search(r"branch_computations=\{(.*?)\}|true_computation.*", rest)[0]
                branches = map(count, re.findall(r"%([\w.-]+)", listed))
                found += max(branches, key=Counter.total) + Counter(waits=1)
            elif kind == "call":
                found += count(re.findall(r"to_apply=%([\w.-]+)", rest)[0])
            else:
                found["launches"] += kind not in FREE
        return found

    loops = (_loop(rest) for kind, rest in INSTRUCTION.findall(bodies[entry]) if kind == "while")
    if scan_length == 1:
        return count(entry)
    (scan,) = (body for body, turns in loops if turns == scan_length)
    return count(scan)


def _loop(attributes: str) -> tuple[str, int | None]:
    turns = re.search(r'"known_trip_count":\{"n":"(\d+)"', attributes)
    return re.findall(r"body=%([\w.-]+)", attributes)[0], turns and int(turns[1])
