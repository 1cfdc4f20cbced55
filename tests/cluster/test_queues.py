"""Capacity, order and limits, with two replicas."""

from tests.cluster.harness.namespace import BLOCKING_SCRIPT, from_now, parse_time


def run_all(namespace, names):
    return [namespace.wait_for_success(name) for name in names]


def test_a_queue_runs_as_much_as_its_capacity_and_no_more(namespace):
    namespace.create_type(BLOCKING_SCRIPT, queue="small")
    for name in ("a", "b", "c"):
        namespace.submit(name)
    namespace.wait_until_working("a")
    namespace.wait_until_working("b")
    waiting = namespace.wait_for_status("work", plural="tasktypes", tasks={"Running": 2, "Pending": 1})[
        "waiting"
    ]
    assert waiting["reason"] == "QueueFull"
    assert "capacity of 4" in waiting["message"]
    assert namespace.status("c")["reason"] == "WaitingForCapacity"
    namespace.unblock("a")
    namespace.wait_until_working("c")


def test_order_is_priority_then_due_time(namespace):
    namespace.create_type(BLOCKING_SCRIPT, name="gate", queue="single")
    namespace.create_type(queue="single")
    namespace.submit("gate", task_type="gate")
    namespace.wait_until_working("gate")
    namespace.submit("low", priority="Low")
    namespace.submit("late", runAt=from_now(2))
    namespace.submit("early")
    namespace.submit("high", priority="High")
    namespace.wait_for_status("late", phase="Pending")
    namespace.unblock("gate")
    started = [status["startedAt"] for status in run_all(namespace, ["high", "early", "late", "low"])]
    assert started == sorted(started, key=parse_time)


def test_priority_holds_among_tasks_that_become_ready_together(namespace):
    for priority in (10, 30, 20):
        namespace.submit(f"p{priority}", priority=priority)
        namespace.wait_for_status(f"p{priority}", phase="Blocked")
    namespace.create_type(maxConcurrency=1)
    started = [status["startedAt"] for status in run_all(namespace, ["p30", "p20", "p10"])]
    assert started == sorted(started, key=parse_time)


def test_a_task_too_big_for_its_queue_runs_alone_and_is_not_overtaken(namespace):
    namespace.create_type(BLOCKING_SCRIPT, queue="small", cost="Tiny")
    namespace.submit("first")
    namespace.wait_until_working("first")
    namespace.submit("big", cost="ExtraLarge")
    namespace.submit("small")
    namespace.wait_for_operator()
    assert [namespace.status(name)["phase"] for name in ("big", "small")] == ["Pending", "Pending"]
    namespace.unblock("first")
    namespace.wait_until_working("big")
    assert namespace.status("small")["phase"] == "Pending"


def test_a_type_at_its_concurrency_does_not_hold_up_others(namespace):
    namespace.create_type(BLOCKING_SCRIPT, name="limited", maxConcurrency=1, priority="High")
    namespace.create_type()
    namespace.submit("a", task_type="limited")
    namespace.submit("b", task_type="limited")
    namespace.submit()
    namespace.wait_for_success()
    status = namespace.wait_for_status("limited", plural="tasktypes", tasks={"Running": 1, "Pending": 1})
    assert status["waiting"]["reason"] == "MaxConcurrency"
    namespace.edit_type("limited", maxConcurrency=2)
    namespace.wait_until_working("b")


def test_the_administrators_cost_replaces_the_types(namespace):
    namespace.create_type(BLOCKING_SCRIPT, name="overridden", cost="Tiny")
    namespace.submit(task_type="overridden")
    resources = namespace.wait_for_task_pod()["spec"]["containers"][0]["resources"]
    assert resources == {"requests": {"cpu": "75m", "memory": "192Mi"}, "limits": {"memory": "768Mi"}}
