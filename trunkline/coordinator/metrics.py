"""The counters that a coordinator keeps as it works."""

from prometheus_client import Counter, Histogram, disable_created_metrics

disable_created_metrics()  # type: ignore[no-untyped-call]

STORE_WRITES = Counter("trunkline_store_writes", "Transactions committed to etcd.")
PLANS = Counter("trunkline_plans", "Runs of the policy.", ["result"])
PLAN_SECONDS = Histogram(
    "trunkline_plan_seconds",
    "Time to make and label a plan.",
    buckets=(0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30),
)
ROLLOUT_STEPS = Counter("trunkline_rollout_steps", "Steps of rollouts sent to the domains.")
MOVED_FLOWS = Counter("trunkline_moved_flows", "Tracked flows that a plan gave another path.")
TERMS = Counter("trunkline_terms", "Masterships granted.", ["domain"])

# A series that first appears with a count shows no increase, so each starts at zero.
for _result in ("changed", "same", "failed"):
    PLANS.labels(_result)
