// The Timeline view: a histogram of when runs ended, and below it a lane of runs for each Task.

import { badge, dropdown, emptyState, pager, phaseClass, taskLink } from "./components.js";
import { h } from "./dom.js";
import { emptyViewMessage, filterBar } from "./filters.js";
import { formatDateTime, formatDuration, formatNumber, pluralize } from "./format.js";
import { navigate } from "./route.js";

const WINDOWS = [
  ["60", "Last minute"], ["300", "Last 5 minutes"], ["", "Last 15 minutes"], ["3600", "Last hour"],
  ["21600", "Last 6 hours"], ["86400", "Last day"], ["604800", "Last week"],
];
const OUTCOMES = ["Succeeded", "Failed", "Cancelled"];
const percent = (share) => `${(100 * share).toFixed(3)}%`;

export function timelineView(data, route) {
  const periodDropdown = dropdown("Period", route.window ?? "", WINDOWS,
    (value) => navigate({ window: value, page: null }));
  return [
    filterBar(data.facets, route, periodDropdown),
    data.total
      ? [
          h("div.card.timeline", { key: "timeline" },
            histogram(data.slices), timeAxis(data), data.rows.map((task) => taskLane(task, data, route))),
          h("p.legend.muted", {},
            ["Running", "Waiting", ...OUTCOMES].map((phase) => badge(phase)),
            "A thin line shows how long a run waited to start."),
          pager(data),
        ]
      : emptyViewMessage(data.facets, emptyState("No runs in this period", "Choose a longer period.")),
  ];
}

function histogram(slices) {
  const sum = (counts) => counts.reduce((total, count) => total + count, 0);
  const totals = slices.map((slice) => sum(Object.values(slice)));
  const maxTotal = Math.max(1, ...totals);
  const tooltip = (slice) =>
    Object.entries(slice).map(([outcome, count]) => `${formatNumber(count)} ${outcome}`).join(", ");
  const segment = (outcome, count) =>
    h("i", { class: phaseClass(outcome), style: { height: percent(count / maxTotal) } });
  return h("div.lane", { key: "histogram" },
    h("span.muted", {}, `${pluralize(sum(totals), "run")} ended`),
    h("div.histogram", {}, slices.map((slice) =>
      h("div", { title: tooltip(slice) }, OUTCOMES.map((outcome) =>
        slice[outcome] && segment(outcome, slice[outcome]))))));
}

function timeAxis({ start, end }) {
  const labels = [0, 1, 2, 3, 4].map((fifth) => `${formatDuration(Math.round(((end - start) * (5 - fifth)) / 5))} ago`);
  return h("div.lane", { key: "axis" },
    h("span"), h("div.axis.muted", {}, labels.map((label) => h("span", {}, label))));
}

function taskLane(task, { start, end }, route) {
  const barPosition = (from, to) => ({
    left: percent(Math.max(0, from - start) / (end - start)),
    width: percent(Math.max(0, to - Math.max(from, start)) / (end - start)),
  });
  const bar = (run) => {
    const ended = run.finishedAt ?? end;
    const began = run.startedAt ?? ended;
    const title = `${run.outcome}, ${formatDuration(ended - began)}, from ${formatDateTime(began)}`;
    return [
      h("i.delay", { style: barPosition(run.scheduledAt ?? began, began) }),
      h("i.bar", {
        class: phaseClass(run.outcome), style: barPosition(began, ended), title, role: "img", "aria-label": title,
        onclick: () => navigate({ task: task.id, run: run.runId }),
      }),
    ];
  };
  return h("div.lane", { key: task.id, class: task.id === route.task && "selected" },
    h("span", { title: task.id }, taskLink(task.id, task.name)), h("div.track", {}, task.runs.map(bar)));
}
