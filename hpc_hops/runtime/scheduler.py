"""Who does which items of work next. It needs no MPI and no clock, so it can also be run for a machine on paper."""

from __future__ import annotations

import heapq
import math
from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

TICKET_SECONDS = 0.5  # Short for a stop, and long for the cost of asking.
SHORTEST_SECONDS = 0.02  # Tickets shorten towards the end, down to this, so that all groups finish together.
# The first group deals only between its own tickets. So each other group has one in reserve, and its own are shorter.
IN_HAND, OWN_SHARE = 2, 0.5
ONLY_DEALS = 64  # From so many groups on, the first does no work of its own, and the others need no reserve.
GROUP_SECONDS = 5e-5  # What dealing a ticket takes. The shortest lasts as long as one for each group.
TAPER = 2  # A ticket, with those in reserve, has at most the group's share of what is left over this.
LEAST_SECONDS = 1e-9  # A clock may show none for a short ticket.


@dataclass(frozen=True)
class Ticket:
    """The items from `first` up to `stop` of one pile."""

    pile: int
    first: int
    stop: int


@dataclass(frozen=True)
class Pile:
    """Numbered items that each have this relative `cost`. A ticket has a multiple of the `grain`, up to `most`.

    Items that are `scarce` are few, and unlike in cost: the last of them wait for a group that is free.
    """

    cost: float = 1.0
    grain: int = 1
    most: float = math.inf
    scarce: bool = False


class Dealer:
    """Deals each pile in order, so that what is `dealt` is all that must be known to go on later.

    The dearest pile goes first, and the cheap ones fill the gaps at the end. Only the first group begins with the
    cheapest, which lets it deal often. What an item takes is learnt from the tickets that come back.
    """

    def __init__(self, piles: Sequence[Pile], groups: int) -> None:
        self.piles, self.dealt, self._wanted = piles, [0] * len(piles), [0] * len(piles)
        self._order = sorted(range(len(piles)), key=lambda pile: -piles[pile].cost * piles[pile].grain)
        self._hands: list[deque[Ticket]] = [deque() for _ in range(groups)]
        self._hungry: set[int] = set()
        self._only_deals = groups >= ONLY_DEALS
        self._in_hand = 1 if self._only_deals else IN_HAND
        self._seconds, self._timed = [0.0] * len(piles), [0] * len(piles)
        self.finished = [0] * len(piles)

    def begin(self, done: Iterable[int], wanted: Iterable[int]) -> None:
        """No ticket may be out."""
        self.dealt, self._wanted = list(map(int, done)), list(map(int, wanted))
        self.finished = self.dealt.copy()
        self._hungry = set(range(self._only_deals, len(self._hands)))

    @property
    def is_busy(self) -> bool:
        """Whether any ticket is out."""
        return self.finished != self.dealt

    @property
    def backlog(self) -> float:
        """The seconds that a group may need for the tickets in its hand."""
        return self._in_hand * max(TICKET_SECONDS, *(self._pace(n) * pile.grain for n, pile in enumerate(self.piles)))

    def deal(self, most_seconds: float = TICKET_SECONDS) -> list[tuple[int, Ticket]]:
        """New tickets and their groups. The group that will be free first is served first."""
        queue = [(self._load(group), group) for group in self._hungry] if self.dealt != self._wanted else []
        heapq.heapify(queue)
        tickets = []
        while (
            queue
            and not self._holds_back(queue[0][1])
            and (ticket := self._draw(queue[0][1], min(most_seconds, TICKET_SECONDS)))
        ):
            group = heapq.heappop(queue)[1]
            tickets.append((group, ticket))
            self._hands[group].append(ticket)
            if len(self._hands[group]) < (self._in_hand if group else 1):
                heapq.heappush(queue, (self._load(group), group))
            else:
                self._hungry.remove(group)
        return tickets

    def take_back(self, group: int, seconds: float) -> None:
        """The group has finished the oldest ticket in its hand."""
        ticket = self._hands[group].popleft()
        self.finished[ticket.pile] += ticket.stop - ticket.first
        self._timed[ticket.pile] += ticket.stop - ticket.first
        self._seconds[ticket.pile] += max(seconds, LEAST_SECONDS)
        self._hungry.add(group)

    def _holds_back(self, group: int) -> bool:
        scarce = all(pile.scarce for pile in self.piles)
        return scarce and bool(self._hands[group]) and sum(self._wanted) - sum(self.dealt) <= len(self._hands)

    def _draw(self, group: int, most_seconds: float) -> Ticket | None:
        open_piles = [pile for pile in self._order if self.dealt[pile] < self._wanted[pile]]
        if not open_piles:
            return None
        pile, size = open_piles[0 if group else -1], 0.0
        if any(self._timed):
            left = sum((self._wanted[each] - self.dealt[each]) * self._pace(each) for each in open_piles)
            groups = len(self._hands)
            seconds = max(left / (TAPER * self._in_hand * groups), SHORTEST_SECONDS, GROUP_SECONDS * groups)
            seconds = min(seconds, most_seconds)
            size = seconds * (1 if group or groups == 1 else OWN_SHARE) / self._pace(pile)
        first, grain = self.dealt[pile], self.piles[pile].grain
        size = grain * max(int(min(size, self.piles[pile].most) / grain), 1)
        self.dealt[pile] = min(first + size, self._wanted[pile])
        return Ticket(pile, first, self.dealt[pile])

    def _pace(self, pile: int) -> float:
        """The seconds of an item: as measured, or else by the costs. Before any is known it is next to nothing."""
        if self._timed[pile]:
            return self._seconds[pile] / self._timed[pile]
        spent = sum(count * each.cost for count, each in zip(self._timed, self.piles, strict=True))
        return self.piles[pile].cost * (sum(self._seconds) / spent if spent else LEAST_SECONDS / self._dearest)

    @property
    def _dearest(self) -> float:
        return max(pile.cost for pile in self.piles)

    def _load(self, group: int) -> float:
        return sum((ticket.stop - ticket.first) * self._pace(ticket.pile) for ticket in self._hands[group])
