"""A Mininet topology of one's own: mn --custom topologies/ring.py --topo ring,4"""

from mininet.topo import Topo


class Ring(Topo):  # type: ignore[misc]
    def build(self, size: int = 4) -> None:
        switches = [self.addSwitch(f"s{number}") for number in range(1, size + 1)]
        for index, switch in enumerate(switches):
            self.addLink(self.addHost(f"h{index + 1}"), switch)
            self.addLink(switches[index - 1], switch)


topos = {"ring": Ring}
