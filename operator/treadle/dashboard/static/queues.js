// The Queues view, which shows each queue's load and the TaskTypes that use it.

import { badge, emptyState, progressBar, table } from "./components.js";
import { h } from "./dom.js";
import { formatNumber } from "./format.js";
import { routeHref } from "./route.js";

export function queuesView({ queues, notes }) {
  return [
    notes.map((note) => h("p.muted", {}, note)),
    queues.length
      ? queues.map(queueCard)
      : emptyState("No queues yet", "A queue appears here once a TaskType uses it."),
  ];
}

function queueCard(queue) {
  const used = formatNumber(queue.used);
  const load = queue.capacity ? `${used} of ${formatNumber(queue.capacity)}` : used;
  return h("section.card.queue", { key: `${queue.namespace}/${queue.name}` },
    h("div.heading", {},
      h("h2", {}, h("span.muted", {}, `${queue.namespace}/`), queue.name),
      queue.paused && badge("Suspended", "Paused"),
      h("span.load", {}, queue.capacity && progressBar(queue.used, queue.capacity, "Load"),
        `${queue.atLeast ? "At least " : ""}${load} cost units in use`)),
    table(["Type", "Runner", "Running", "Pending", "Workers", "Limited by"], queue.types.map((type) => {
      const typeFilter = { view: null, type: type.name, namespace: queue.namespace, q: null, phase: null, page: null };
      return h("tr", { key: type.name },
        h("td", {}, h("a", { href: routeHref(typeFilter) }, type.name)),
        h("td.muted", {}, type.runner),
        h("td", {}, formatNumber(type.running)),
        h("td", {}, formatNumber(type.pending)),
        h("td.muted", {}, type.workers),
        h("td.muted", {}, type.limit));
    })));
}
