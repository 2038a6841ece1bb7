"""The counters that a coordinator keeps as it works."""

from prometheus_client import Counter, Histogram

STORE_WRITES = Counter("trunkline_store_writes", "Transactions committed to etcd.")
PLANS = Counter("trunkline_plans", "Runs of the policy.", ["result"])
PLAN_SECONDS = Histogram("trunkline_plan_seconds", "Time to make and label a plan.")
ROLLOUT_STEPS = Counter("trunkline_rollout_steps", "Steps of rollouts sent to the domains.")
MOVED_FLOWS = Counter("trunkline_moved_flows", "Tracked flows that a plan gave another path.")
TERMS = Counter("trunkline_terms", "Masterships granted.", ["domain"])
