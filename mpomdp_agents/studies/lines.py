"""One line of a result file: what was run, and how one episode of it went. See docs/studies.md."""

import dataclasses
import json
import math
import re
from typing import Any, NamedTuple

import msgspec

from mpomdp_agents.studies.setups import Setup

FORMAT = 2  # Format 1 has no failures, and does not say which code ran.
Record = dict[str, Any]

_STATED_FORMAT = re.compile(rb'{"mpomdp_format": (\d{1,9})')
_FOREIGN = "not an mpomdp result file, in which each line is one episode as a JSON object"
_NUMBER, _OPTIONAL_TEXT = (int, float), (str, type(None))
_Kinds = dict[str, tuple[type, ...]]
_FIELDS: _Kinds = {
    "version": (str,),
    "source": _OPTIONAL_TEXT,
    "label": (str,),
    "n_agents": (int,),
    "settings": (dict,),
    "episode": (int,),
    "seed": (int,),
    "error": _OPTIONAL_TEXT,
}
_OUTCOME: _Kinds = {
    "return": _NUMBER,
    "undiscounted_return": _NUMBER,
    "steps": (int,),
    "terminated": (bool,),
    "seconds": _NUMBER,
    "decision_seconds": (list,),
    "simulations": (list,),
    "deprivations": (int,),
}
_SETTINGS: _Kinds = {
    "problem": (str,),
    "file_sha256": _OPTIONAL_TEXT,
    "problem_code": _OPTIONAL_TEXT,
    "env": (dict,),
    "planner": (str,),
    "planner_code": _OPTIONAL_TEXT,
    "options": (dict,),
    "planning_model": (dict,),
    "seed": (int,),
}


@dataclasses.dataclass(frozen=True, eq=False)
class Head:
    """What the lines of one cell share."""

    settings: Setup
    label: str
    n_agents: int
    source: str | None = None  # a digest of our own code


class Episode(msgspec.Struct, frozen=True, gc=False, forbid_unknown_fields=True):
    episode: int
    seed: int
    discounted_return: float = msgspec.field(name="return")
    undiscounted_return: float
    steps: int
    terminated: bool
    seconds: float
    decision_seconds: tuple[float, ...]
    simulations: tuple[int, ...]
    deprivations: int

    def __getitem__(self, field: str) -> Any:
        """By its name in the line."""
        return getattr(self, "discounted_return" if field == "return" else field)


class Failed(NamedTuple):
    episode: int
    seed: int
    error: str


Line = tuple[Head, Episode | Failed]


def settings_of(record: Record) -> Setup:
    return Setup(version=record["version"], **record["settings"])


def settings_fields(settings: Setup) -> dict[str, Any]:
    return {name: getattr(settings, name) for name in _SETTINGS}


def as_record(head: Head, entry: Episode | Failed) -> Record:
    record = {
        "mpomdp_format": FORMAT,
        "version": head.settings.version,
        "source": head.source,
        "problem": head.settings.problem,
        "n_agents": head.n_agents,
        "planner": head.settings.planner,
        "label": head.label,
        "settings": settings_fields(head.settings),
    }
    if isinstance(entry, Failed):
        return record | entry._asdict()
    record.update(
        zip(Episode.__struct_encode_fields__, msgspec.structs.astuple(entry), strict=True)
    )
    return record | {
        name: list(getattr(entry, name)) for name in ("decision_seconds", "simulations")
    }


class Parser:
    """Lines of one cell begin alike, so that part is parsed and checked once."""

    _decode = msgspec.json.Decoder(Episode).decode

    def __init__(self) -> None:
        self._by_beginning: dict[bytes, Head] = {}
        self._by_content: dict[str, Head] = {}

    def parse(self, text: bytes) -> Line:
        """Raises ValueError unless it is a line of ours."""
        beginning, _, rest = text.rpartition(b', "episode": ')
        try:
            episode = self._decode(b'{"episode": ' + rest)
        except (msgspec.DecodeError, ValueError):  # A failure, another spelling, or a mistake.
            return self.from_record(parse_record(text))
        if (head := self._by_beginning.get(beginning)) is None:
            head = self._by_beginning[beginning] = self._head(parse_record(text))
        return head, episode

    def from_record(self, record: Record) -> Line:
        head = self._head(record)
        if record.get("error") is not None:
            return head, Failed(record["episode"], record["seed"], record["error"])
        values = (record[name] for name in Episode.__struct_encode_fields__)
        fields: list[Any] = [tuple(value) if isinstance(value, list) else value for value in values]
        return head, Episode(*fields)

    def _head(self, record: Record) -> Head:
        shared = record["label"], record["n_agents"], record.get("source")
        content = repr((record["version"], record["settings"], shared))
        if content not in self._by_content:
            self._by_content[content] = Head(settings_of(record), *shared)
        return self._by_content[content]


def parse_record(text: bytes) -> Record:
    try:
        record = json.loads(text.decode())
    except (ValueError, RecursionError):
        if (stated := _STATED_FORMAT.match(text)) is None:
            raise ValueError(_FOREIGN) from None
        _check_format(int(stated[1]))
        raise ValueError("this line is damaged; delete it to run its episode again") from None
    if not isinstance(record, dict) or "mpomdp_format" not in record:
        raise ValueError(_FOREIGN)
    _restore_types(record)
    _check_types(record, {"mpomdp_format": (int,)})
    _check_format(record["mpomdp_format"])
    _check_types(record, _FIELDS)
    _check_types(record["settings"], _SETTINGS)
    if unknown := record["settings"].keys() - _SETTINGS.keys():
        raise ValueError(f"unknown setting {min(unknown)!r}")
    if record.get("error") is None:
        _check_outcome(record)
    return record


def could_begin_a_line(text: bytes) -> bool:
    starts = (b'{"mpomdp_format": %d,' % number for number in range(1, FORMAT + 1))
    return any(start.startswith(text[: len(start)]) for start in starts)


def _restore_types(record: Record) -> None:
    """In a column with gaps, which failed episodes leave, pandas saves every number as a float."""
    for name, kind in (("steps", int), ("deprivations", int), ("terminated", bool)):
        if type(value := record.get(name)) is float and value.is_integer() and kind(value) == value:
            record[name] = kind(value)


def _check_outcome(record: Record) -> None:
    _check_types(record, _OUTCOME)
    for name in ("return", "undiscounted_return", "seconds", "decision_seconds", "simulations"):
        for value in record[name] if isinstance(record[name], list) else [record[name]]:
            if type(value) not in _NUMBER or not abs(value) < math.inf:
                raise ValueError(f"{name!r} must hold finite numbers, not {value!r:.60}")


def _check_format(stated: int) -> None:
    if not 1 <= stated <= FORMAT:
        raise ValueError(
            f"the result format is {stated}, and this version reads formats 1 to {FORMAT}; "
            "a newer format needs a newer mpomdp"
        )


def _check_types(values: dict[str, Any], kinds: _Kinds) -> None:
    for name, allowed in kinds.items():
        if type(values.get(name)) not in allowed:
            if name not in values:
                raise ValueError(f"{name!r} is missing")
            raise ValueError(f"{name!r} has the wrong type: {values[name]!r:.60}")
