"""asyncua builds OPC UA's standard nodes anew for each server, which takes longer than most tests do."""

import pickle
from collections import UserDict

from asyncua.server.internal_server import InternalServer

build = InternalServer.load_standard_address_space
pickled = {}


class Nodes(UserDict):
    """Each server gets its own copy of a standard node, when it first asks for it."""

    def __missing__(self, key):
        self.data[key] = pickle.loads(pickled[key])
        return self.data[key]

    def __contains__(self, key):
        return key in self.data or key in pickled

    def get(self, key, default=None):
        return self[key] if key in self else default  # noqa: SIM401


async def build_once(server, shelf_file=None):
    if not pickled:
        await build(server)
        pickled.update({key: pickle.dumps(node) for key, node in server.aspace._nodes.items()})
    server.aspace._nodes = Nodes()
