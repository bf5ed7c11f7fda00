"""Which server should take which loop. All work it out alike, from the same roster; the leases alone make it safe."""

from collections import Counter

from db.leases import Roster

OVERDUE = 1.0  # seconds for which a loop may lie free before any server takes it


def to_take(roster: Roster, me: str) -> list[str]:
    """Each free loop goes to the server that has fewest. Those that were in `auto` come first."""
    loads, mine = _loads(roster), []
    for loop in sorted({loop for peer in roster.servers.values() for loop in peer.loops if not roster.holder(loop)}):
        able = [name for name, peer in roster.servers.items() if loop in peer.loops]
        chosen, lease = min(able, key=lambda name: (loads[name], name)), roster.leases.get(loop)
        loads[chosen] += 1
        if chosen == me or (me in able and lease is not None and lease.left < -OVERDUE and lease.state):
            mine.append(loop)
    return sorted(mine, key=lambda loop: loop not in roster.leases or roster.leases[loop].state.get("mode") != "auto")


def to_shed(roster: Roster, me: str) -> list[str]:
    """Those of its loops that a server with at least two fewer could run. None while any loop lies free."""
    loads = _loads(roster)
    if any(not roster.holder(loop) for peer in roster.servers.values() for loop in peer.loops):
        return []
    idle = {loop for name, peer in roster.servers.items() if loads[name] <= loads[me] - 2 for loop in peer.loops}
    return [loop for loop in sorted(idle) if roster.holder(loop) == me]


def _loads(roster: Roster) -> Counter[str | None]:
    return Counter(map(roster.holder, roster.leases))
