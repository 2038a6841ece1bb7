"""A network that obeys each plan and reports noisy, lagging measurements for the next."""

import pickle
import random
import zlib
from collections import Counter
from dataclasses import dataclass, replace

from tests.policies.networks import MBIT, key, plan
from trunkline.model.intent import Intent
from trunkline.model.plan import Pair, Plan, Situation
from trunkline.model.topology import Network
from trunkline.model.traffic import BEST_EFFORT, Demand, Flow

STEP_S = 2.0
#: The part of a measurement that is still of the step before.
LAG = 0.3
PACKET_BITS = 12_000


@dataclass
class Stream:
    src: int
    dst: int
    wanted_bps: float
    tracked: bool
    traffic_class: str
    path: tuple = ()
    rate_bps: float = 0.0


class ClosedLoop:
    """Streams share links max-min fairly, as TCP does. A full link has a queue of 18 ms."""

    def __init__(self, network, policy, intent=None, seed=1, delay_noise_s=0.0, **options):
        self.network = network
        self.policy, self.options, self.intent = policy, options, intent or Intent()
        self.delay_noise_s = delay_noise_s
        self.streams = {}
        self.load_bps = Counter()
        self.plan = Plan()
        self.time_s = 0.0
        self.moves = self.sleep_changes = self.route_changes = 0
        self._random = random.Random(seed)
        self._started = 0
        self.run(STEP_S)
        self.forget_changes()

    def start(self, src, dst, rate=float("inf"), tracked=True, traffic_class=BEST_EFFORT):
        """Start a stream: TCP that takes all it can get, or UDP at a rate."""
        self._started += 1
        name = key(self._started, 6 if rate == float("inf") else 17)
        self.streams[name] = Stream(src, dst, rate * MBIT, tracked, traffic_class)
        return name

    def start_iperf(self, src, dst, streams):
        """Start an idle control connection, and TCP streams with their acknowledgements."""
        for ends in ((src, dst), (dst, src)):
            self.start(*ends, rate=0.0)
        for _ in range(streams):
            self.start(src, dst)
            self.start(dst, src, rate=0.12)

    def forget_changes(self):
        self.moves = self.sleep_changes = self.route_changes = 0

    def carried(self, ports):
        return [self.load_bps[port] / MBIT for port in ports]

    def run(self, seconds):
        for _ in range(round(seconds / STEP_S)):
            before = {name: stream.rate_bps for name, stream in self.streams.items()}
            load_before = self.load_bps
            self._forward()
            self.time_s += STEP_S
            situation = self._measure(before, load_before)
            made = pickle.loads(pickle.dumps(plan(situation, self.policy, **self.options)))
            self.sleep_changes += made.asleep != self.plan.asleep
            self.route_changes += made.routes != self.plan.routes
            self.plan = made

    def _path(self, name, stream):
        if name in self.plan.flows:
            return self.plan.flows[name]
        pair = Pair(stream.src, stream.dst, stream.traffic_class)
        routes = self.plan.routes.get(pair) or self.plan.routes[Pair(stream.src, stream.dst)]
        hashed = random.Random(zlib.crc32(str(name).encode()))
        return hashed.choices(routes, [route.share for route in routes])[0].path

    def _forward(self):
        for name, stream in self.streams.items():
            path = self._path(name, stream)
            self.moves += bool(stream.path) and path != stream.path and stream.wanted_bps > 0
            stream.path, stream.rate_bps = path, 0.0
        links = self.network.links
        free = {port: link.capacity_bps for port, link in links.items()}
        growing = [s for s in self.streams.values() if all(port in links for port in s.path)]
        while growing:
            users = Counter(port for stream in growing for port in stream.path)
            step = min(
                *(free[port] / count for port, count in users.items()),
                *(stream.wanted_bps - stream.rate_bps for stream in growing),
            )
            for stream in growing:
                stream.rate_bps += step
            for port, count in users.items():
                free[port] -= step * count
            growing = [
                s for s in growing if min(s.wanted_bps - s.rate_bps, *map(free.get, s.path)) > 1
            ]
        self.load_bps = Counter({p: link.capacity_bps - free[p] for p, link in links.items()})

    def _measure(self, rates_before, load_before):
        def seen(now, before):
            return ((1 - LAG) * now + LAG * before) * self._random.uniform(0.97, 1.03)

        flows, demands, entering = [], Counter(), Counter()
        for name, s in self.streams.items():
            demands[s.src, s.dst, s.traffic_class] += seen(s.rate_bps, rates_before[name])
            entering[s.src] += s.rate_bps
            if s.tracked:
                rate_bps = seen(s.rate_bps, rates_before[name])
                flows.append(Flow(name, s.src, s.dst, rate_bps, s.path, s.traffic_class))
        links = []
        for port, link in self.network.links.items():
            load_bps = seen(self.load_bps[port], load_before[port]) + self._random.uniform(1e3, 3e3)
            queue_s = 0.018 if self.load_bps[port] > 0.99 * link.capacity_bps else 0.0
            delay_s = link.delay_s + queue_s + self._random.gauss(0, self.delay_noise_s)
            links.append(replace(link, load_bps=load_bps, delay_s=max(delay_s, 0.0)))
            entering[link.dst.switch] += load_bps
        switches = (
            replace(switch, load_pps=entering[dpid] / PACKET_BITS + self._random.uniform(4, 10))
            for dpid, switch in self.network.switches.items()
        )
        return Situation(
            Network.of(switches, links),
            tuple(Demand(src, dst, rate, name) for (src, dst, name), rate in demands.items()),
            tuple(flows),
            self.intent,
            self.plan,
            time_s=self.time_s,
        )
