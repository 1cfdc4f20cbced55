"""The TaskTypes and Tasks of the chaos test, spread over time so that every fault hits running work."""

from datetime import UTC, datetime, timedelta

from tests.chaos.checker import Limit
from tests.cluster.harness.namespace import manifest

CAPACITY, CONCURRENCY, RATE, RATE_WINDOW = 24, 2, 10, 30
# An attempt reaches its worker at most 1 s after the time that it is counted under, whatever the faults.
# A replica that has just started may count by a clock that is up to 1 s behind.
RATE_LIMIT_TOLERANCE = 1 + 1

LIMITS = [
    Limit("queue one", {"one": 2, "limited": 1, "rated": 1, "job": 2}, CAPACITY),
    Limit("queue two", {"two": 2, "outside": 2}, CAPACITY),
    Limit("maxConcurrency", {"limited": 1}, CONCURRENCY),
    Limit("rateLimit", {"rated": 1}, RATE, per=RATE_WINDOW - RATE_LIMIT_TOLERANCE),
]


def build_task_types(work_log):
    in_a_pod = {"image": "treadle:dev", "podTemplate": {"spec": work_log.pod_spec()}}
    pooled = in_a_pod | {"runner": "Pool", "pool": {"capacity": 12, "maxWorkers": 2, "idleTimeout": "1m"}}
    guest = {"runner": "Pool", "queue": "one", "cost": 1, "pool": {"sharedWith": "one"}}
    specs = {
        "one": pooled | {"queue": "one"},
        "two": pooled | {"queue": "two"},
        "three": pooled | {"queue": "three"},
        "limited": guest | {"maxConcurrency": CONCURRENCY},
        "rated": guest | {"rateLimit": {"runs": RATE, "per": f"{RATE_WINDOW}s"}},
        "job": in_a_pod | {"queue": "one"},
        "outside": {"runner": "External", "queue": "two"},
    }
    common = {"handler": "recorded:work", "maxAttempts": 10, "backoff": {"initial": "1s"}, "timeout": "10m"}
    return [
        manifest("TaskType", name, common | {"values": {"kind": name}} | spec) for name, spec in specs.items()
    ]


def build_task_specs(count, seconds, rng):
    """Returns the specs of `count` plain pooled Tasks and of other kinds in proportion, by due time."""
    start, specs = datetime.now(UTC) + timedelta(seconds=2), {}

    def at(offset):
        return (start + timedelta(seconds=offset)).isoformat(timespec="milliseconds")

    def work(*kinds, longest=2):
        params = {"seconds": round(rng.random() ** 2 * longest, 2), "flaky": rng.random() < 0.05}
        return {"taskType": rng.choice(kinds), "params": params}

    def spread(label, share, make):
        number = max(round(count * share), 2)
        for i in range(number):
            specs[f"{label}-{i}"] = {"runAt": at(seconds * i / number)} | make()

    spread("pooled", 1, lambda: work("one", "two", "three"))
    plain = list(specs)
    spread("limited", 0.04, lambda: work("limited"))
    specs |= {
        f"rated-{i}": work("rated") | {"runAt": at(0)}
        for i in range(RATE * max(int(seconds / RATE_WINDOW * 0.6), 1) + 2)
    }
    spread("job", 0.012, lambda: work("job", longest=20))
    spread("outside", 0.04, lambda: work("outside"))
    stages = ({"name": "a"}, {"name": "b"})
    spread(
        "staged",
        0.03,
        lambda: {
            "stages": [
                stages[0] | work("one", "two"),
                {"name": "nap", "sleep": "1s"},
                stages[1] | work("two", "three", "outside"),
            ]
        },
    )
    spread(
        "dependent",
        0.04,
        lambda: (
            work("one", "three")
            | {"runAt": at(0), "dependsOn": [{"name": name} for name in rng.sample(plain, 3)]}
        ),
    )
    spread(
        "bulk",
        0.003,
        lambda: {"taskType": "three", "params": {"seconds": 0.1}, "forEach": {"count": count // 2}},
    )
    # These outlast the longest outage. Only a disruption of their own worker may make them repeat.
    spread(
        "long",
        0.002,
        lambda: {"taskType": rng.choice(["two", "job"]), "params": {"seconds": seconds * 0.3}},
    )
    for i in range(max(count // 200, 2)):
        window = {"runAt": at(i), "startBy": at(seconds + 30), "schedule": {"interval": "5s"}}
        specs[f"recurring-{i}"] = work("one", "two") | window
    return dict(sorted(specs.items(), key=lambda entry: entry[1]["runAt"]))
