"""A depot whose stores are files that can be backed up and put back, and which notes what each car really took."""

import json
import shutil
from dataclasses import dataclass

import msgspec

from aggregator_service.backup.databases import copy_database
from aggregator_service.backup.stores import prepare_store
from aggregator_service.protocol.messages import Answer
from aggregator_service.safety.stored_holds import vouch
from aggregator_service.storage.store import Store
from tests.support.depot import Depot


@dataclass
class Visit:
    charger: str
    card: str
    first_wh: float
    last_wh: float
    cost: float = 0
    backed_up_wh: float = 0  # its register at the latest backup
    unseen_wh: float = 0  # drawn during an outage or restored away, so that the site cannot know when
    is_disturbed: bool = False  # a restore has gone back past its start or its end

    @property
    def wh(self):
        return int(self.last_wh) - int(self.first_wh)


class RestorableDepot(Depot):
    def __init__(self, folder, *chargers, price_at=lambda _date_s: 0, **settings):
        self.visits, self.present, self._folder, self._price_at = [], {}, folder, price_at
        self._unchanged = []  # the visits whose start or end the backup has, with whether they were still open
        super().__init__(*chargers, **settings)
        for name, machine in self.machines.items():
            machine.lose_store()
            machine.store = vouch(Store(folder / f"{name}.db"))
            machine.start()
        self.run(10)

    def step(self):
        super().step()
        for id, visit in self.present.items():
            register_wh = self.chargers[id].outlets[0].register_wh
            price = self._price_at(self.site.date_s + self.network.now_ms / 1000 - 0.25)
            is_down = self.site.site is None or self.bridge.bridge is None or self.sockets[id].is_cut
            visit.unseen_wh += is_down * (register_wh - visit.last_wh)
            visit.cost, visit.last_wh = visit.cost + price * (register_wh - visit.last_wh) / 1000, register_wh

    def arrive(self, id, card):
        self.plug_in(id, tag=card)
        register_wh = self.chargers[id].outlets[0].register_wh
        self.present[id] = Visit(id, card, register_wh, register_wh)
        self.visits.append(self.present[id])

    def leave(self, id):
        outlet = self.chargers[id].outlets[0]
        outlet.register_wh = self.present.pop(id).last_wh = round(outlet.register_wh, 3)  # as a reading states it
        self.chargers[id].unplug()

    def back_up(self):
        for name in ("bridge", "yard"):
            copy_database(self._folder / f"{name}.db", self._folder / f"{name}.old")
        for visit in self.visits:
            visit.backed_up_wh = visit.last_wh
        self._unchanged = [(visit, visit is self.present.get(visit.charger)) for visit in self.visits]

    def restore(self, *names, by_hand):
        """By hand, the old files are just copied back. Otherwise they are prepared as `gridhop restore` does."""
        for name in names or self.machines:
            machine, path, draft = self.machines[name], self._folder / f"{name}.db", self._folder / "draft.db"
            machine.lose_store()
            machine.store.close()
            shutil.copy(path.with_suffix(".old"), draft)
            if not by_hand:
                prepare_store(draft, path, 0, self._folder / "scratch")
            machine.store = Store(draft.replace(path))
            machine.start()
        open_now = list(map(id, self.present.values()))
        whole = [id(visit) for visit, was_open in self._unchanged if was_open == (id(visit) in open_now)]
        for visit in self.visits:
            visit.unseen_wh += visit.last_wh - max(visit.first_wh, visit.backed_up_wh)
            visit.is_disturbed |= id(visit) not in whole

    def charges(self):
        """The ended charges, oldest first, as the site answers an operator."""
        self.network.publish("test", "gridhop/v1/sites/yard/command/me", json.dumps({"do": "charges"}).encode())
        self.run(1)
        return msgspec.convert(self.heard["devices/me/answer/yard"], Answer).charges[::-1]

    def close(self):
        for machine in self.machines.values():
            machine.store.close()
