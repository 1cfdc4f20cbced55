"""Simulated TCP connections between replicas and pool workers. They carry the real worker protocol."""

import asyncio
from contextlib import asynccontextmanager

_LATENCY_SECONDS = 0.002


class SimulatedConnection:
    """Delivers bytes in order, and loses those that are in flight when it closes."""

    def __init__(self, replica, worker):
        self.is_open = True
        self.replica_reader = asyncio.StreamReader(loop=replica)
        self.worker_reader = asyncio.StreamReader(loop=worker)
        self._replica = replica
        self._worker = worker

    def write_to_worker(self, data):
        self._worker.call_later(_LATENCY_SECONDS, self._deliver, self.worker_reader, data)

    def write_to_replica(self, data):
        self._replica.call_later(_LATENCY_SECONDS, self._deliver, self.replica_reader, data)

    def close(self):
        """While the worker is unreachable, neither side learns that the connection is closed."""
        if self.is_open:
            self.is_open = False
            delay = max(_LATENCY_SECONDS, self._worker.unreachable_until - self._worker.timeline.now)
            self._replica.call_later(delay, self.replica_reader.feed_eof)
            self._worker.call_later(delay, self.worker_reader.feed_eof)

    def _deliver(self, reader, data):
        if not self._worker.is_reachable:
            self.close()
        if self.is_open:
            reader.feed_data(data)


class SimulatedPodStreams:
    """One replica's `PodStreams`. It has no `follow_log`, which only the real Job runner needs."""

    def __init__(self, cluster, replica):
        self._cluster = cluster
        self._replica = replica
        self._connections = []

    @asynccontextmanager
    async def connect(self, address):
        worker = self._cluster.nodes.workers[address.pod]
        await asyncio.sleep(worker.unreachable_until - self._cluster.timeline.now)
        if not worker.alive:
            raise ConnectionRefusedError(f"{address.pod} refused the connection")
        connection = SimulatedConnection(self._replica, worker)
        self._connections.append(connection)
        worker.accept(connection)
        try:
            yield connection.replica_reader, connection.write_to_worker
        except OSError:
            raise
        except Exception as error:
            # The pool runner would log this as a malformed message and reconnect.
            self._cluster.timeline.fail(error)
            raise
        finally:
            connection.close()
            self._connections.remove(connection)

    def close_all(self):
        for connection in self._connections:
            connection.close()
