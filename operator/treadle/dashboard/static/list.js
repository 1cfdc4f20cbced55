// The Tasks view, which shows one page of Tasks in a table.

import { badge, dropdown, elapsedText, pager, progressBar, table, taskLink, timeLabel } from "./components.js";
import { h } from "./dom.js";
import { emptyViewMessage, filterBar } from "./filters.js";
import { formatNumber } from "./format.js";
import { navigate, taskRoute } from "./route.js";

const ORDERS = [["", "Active first"], ["newest", "Newest first"], ["next", "Next due first"], ["name", "By name"]];

export function listView(data, route) {
  const order = dropdown("Order", route.order ?? "", ORDERS, (value) => navigate({ order: value, page: null }));
  const showNamespace = data.facets.namespaces.length > 1;
  // Optional columns are hidden when the table is narrow.
  const optionalHeading = (text) => h("th.optional", {}, text);
  const headings = ["Task", "Phase", "Type", "Status", ...["Started", "Duration", "Next run"].map(optionalHeading)];
  return [
    filterBar(data.facets, route, order),
    data.total
      ? [
          h("div.card", { key: "list" },
            table(headings, data.rows.map((task) => taskRow(task, route, showNamespace)), { class: "tasks" })),
          pager(data),
        ]
      : emptyViewMessage(data.facets),
  ];
}

function taskRow(task, route, showNamespace) {
  const open = (event) => event.target.closest("a") || getSelection().toString() || navigate(taskRoute(task.id));
  return h("tr", { key: task.id, class: task.id === route.task && "selected", onclick: open },
    h("td", { title: task.id },
      taskLink(task.id, showNamespace && h("span.muted", {}, `${task.namespace}/`), task.name)),
    h("td", {}, badge(task.phase)),
    h("td.muted", {}, task.type),
    h("td.muted", { title: task.message },
      task.progress ? progressSummary(task.progress) : task.message || task.reason),
    h("td.muted.optional", {}, timeLabel(task.startedAt)),
    h("td.muted.optional", {}, elapsedText(task.startedAt, task.finishedAt)),
    h("td.muted.optional", {}, timeLabel(task.nextAt)));
}

function progressSummary({ done, total, unit, note }) {
  const text = `${formatNumber(done)} of ${formatNumber(total)} ${unit}`.trim();
  return [progressBar(done, total, "Progress"), note ? `${text} · ${note}` : text];
}
