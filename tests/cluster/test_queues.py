"""Tests the capacity, order and limits of queues, with two replicas."""

from tests.cluster.harness.namespace import BLOCKING_SCRIPT, from_now, parse_time


def wait_for_all(namespace, names):
    return [namespace.wait_for_success(name) for name in names]


def test_a_queue_runs_as_much_as_its_capacity_and_no_more(namespace):
    namespace.create_type(BLOCKING_SCRIPT, queue="small")
    for name in ("a", "b", "c"):
        namespace.submit(name)
    status = namespace.wait_for_limit("QueueFull", tasks={"Running": 2, "Pending": 1})
    assert "capacity of 4" in status["waiting"]["message"]
    running, (waiting,) = namespace.tasks_in_phase("Running"), namespace.tasks_in_phase("Pending")
    for name in running:
        namespace.wait_until_working(name)
    assert namespace.status(waiting)["reason"] == "WaitingForCapacity"
    namespace.unblock(running[0])
    namespace.wait_until_working(waiting)


def test_order_is_priority_then_due_time(namespace):
    namespace.create_type(BLOCKING_SCRIPT, name="gate", queue="single")
    namespace.create_type(queue="single")
    namespace.submit("gate", task_type="gate")
    namespace.wait_until_working("gate")
    namespace.submit("low", priority="Low")
    namespace.submit("late", runAt=from_now(3600))
    namespace.submit("early")
    namespace.submit("high", priority="High")
    namespace.wait_for_status("late", phase="Scheduled")
    # It was created before "early", and becomes due after it.
    namespace.edit_task("late", runAt=from_now(1))
    namespace.wait_for_type(tasks={"Pending": 4})
    namespace.unblock("gate")
    started = [status["startedAt"] for status in wait_for_all(namespace, ["high", "early", "late", "low"])]
    assert started == sorted(started, key=parse_time)


def test_priority_holds_among_tasks_that_become_ready_together(namespace):
    for priority in (10, 30, 20):
        namespace.submit(f"p{priority}", priority=priority)
        namespace.wait_for_status(f"p{priority}", phase="Blocked")
    namespace.create_type(maxConcurrency=1)
    started = [status["startedAt"] for status in wait_for_all(namespace, ["p30", "p20", "p10"])]
    assert started == sorted(started, key=parse_time)


def test_a_task_larger_than_its_queue_runs_alone_and_is_not_overtaken(namespace):
    namespace.create_type(BLOCKING_SCRIPT, queue="small", cost="Tiny")
    namespace.submit("first")
    namespace.wait_until_working("first")
    namespace.submit("big", cost="ExtraLarge")
    namespace.wait_for_limit("QueueFull", tasks={"Running": 1, "Pending": 1})
    namespace.submit("small")
    namespace.wait_for_limit("QueueFull", tasks={"Running": 1, "Pending": 2})
    namespace.wait_for_operator()
    assert [namespace.status(name)["phase"] for name in ("big", "small")] == ["Pending", "Pending"]
    namespace.unblock("first")
    namespace.wait_until_working("big")
    assert namespace.status("small")["phase"] == "Pending"


def test_a_type_at_its_max_concurrency_does_not_block_other_types(namespace):
    namespace.create_type(BLOCKING_SCRIPT, name="limited", maxConcurrency=1, priority="High")
    namespace.create_type()
    namespace.submit("a", task_type="limited")
    namespace.submit("b", task_type="limited")
    namespace.submit()
    namespace.wait_for_success()
    namespace.wait_for_limit("MaxConcurrency", "limited", tasks={"Running": 1, "Pending": 1})
    namespace.edit_type("limited", maxConcurrency=2)
    for name in ("a", "b"):
        namespace.wait_until_working(name)


def test_a_cost_override_replaces_the_cost_of_the_type(namespace):
    namespace.create_type(BLOCKING_SCRIPT, name="overridden", cost="Tiny")
    namespace.submit(task_type="overridden")
    resources = namespace.wait_for_task_pod()["spec"]["containers"][0]["resources"]
    assert resources == {"requests": {"cpu": "75m", "memory": "192Mi"}, "limits": {"memory": "768Mi"}}
