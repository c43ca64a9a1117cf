"""Arrays that a file keeps one to a repetition, as in `shot 1/x`, `shot 2/x`."""

import re
from collections import defaultdict
from dataclasses import replace

from ocp.lab.reading.channel import Channel, Request

# Before a number: words that can only count repetitions, and words that may.
_SURE = re.compile(r"(?i)(seg|segment|shot|rep|repeat|repetition|frame)[\W_]*$")
_LIKELY = re.compile(r"(?i)(run|trace|record|sweep|trial|acq|acquisition|event|scan)[\W_]*$")
_CHANNEL = re.compile(r"(?i)(ch|chan|channel|ai|input)[\W_]*$")


def joined_series(channels: list[Channel], request: Request) -> list[Channel]:
    """Each series as one channel, if its names or `--layout rows` say that it is one."""
    single = [c for c in channels if len(c.values.shape) == 1 and not c.refusal]
    if len(single) < 2 or (request.layout == "channels" and request.take("layout")):
        return channels
    asked, series = request.layout == "rows", _numbered(single)
    if asked and not series and not any(len(c.values.shape) > 1 for c in channels):
        series = _alike(single)
    heads: dict[int, Channel | None] = {}
    for name, word, members in series:
        if (asked and request.take("layout")) or _SURE.search(word):
            heads |= {id(member): None for member in members}
            heads[id(members[0])] = replace(members[0], name=name, members=tuple(members))
        elif _LIKELY.search(word):
            request.notes.append(
                f"The {len(members)} arrays {name!r} were read as channels. If they are "
                "repetitions, pass --layout rows."
            )
    return [found for channel in channels if (found := heads.get(id(channel), channel))]


def _numbered(channels: list[Channel]) -> list[tuple[str, str, list[Channel]]]:
    """Each series' name, the text before its number, and its members in order."""
    families = defaultdict(list)
    for channel in channels:
        parts = re.split(r"(\d+)", channel.name)
        families[tuple(parts[::2])].append(([int(x) for x in parts[1::2]], parts, channel))
    found = []
    for words, family in families.items():
        columns = list(zip(*(numbers for numbers, _, _ in family), strict=True))
        varying = [n for n, column in enumerate(columns) if len(set(column)) > 1]
        if not varying:
            continue
        ranks = {n: (_rank(words[n]), len(set(columns[n]))) for n in varying}
        count = max(varying, key=ranks.__getitem__)
        # A number that is fixed by the count, or by which no two are alike, is a part of it.
        tied = [
            n
            for n in varying
            if len(set(zip(columns[count], columns[n], strict=True))) == ranks[count][1]
            or (ranks[count][0] == 0 and ranks[n][0] == 0)
        ]
        series = defaultdict(list)
        for _, parts, channel in sorted(family, key=lambda member: member[0]):
            name = "".join("*" if n % 2 and n // 2 in tied else x for n, x in enumerate(parts))
            series[name].append(channel)
        found += [(name, words[count], members) for name, members in series.items()]
    return found


def _rank(word: str) -> int:
    return 2 * bool(_SURE.search(word)) + bool(_LIKELY.search(word)) - bool(_CHANNEL.search(word))


def _alike(channels: list[Channel]) -> list[tuple[str, str, list[Channel]]]:
    """Without numbers: arrays of one name in several groups, or else all the arrays."""
    named = defaultdict(list)
    for channel in channels:
        named[channel.name.rpartition("/")[2]].append(channel)
    series = [(f"*/{name}", "", members) for name, members in named.items() if len(members) > 1]
    return series or [("*", "", channels)]
