// Small UI components that several views use.

import { h } from "./dom.js";
import { formatDateTime, formatDuration, formatNumber, formatRelativeTime, now } from "./format.js";
import { navigate, routeHref, taskRoute } from "./route.js";

export const PHASES = [
  "Running", "Pending", "Waiting", "Scheduled", "Blocked", "Suspended", "Succeeded", "Failed", "Cancelled",
];

export const phaseClass = (phase) => `phase-${PHASES.includes(phase) ? phase.toLowerCase() : "none"}`;
export const badge = (phase, text = phase) => h("span.badge", { class: phaseClass(phase) }, text);
export const timeLabel = (time) => time && h("time", { title: formatDateTime(time) }, formatRelativeTime(time));
export const elapsedText = (start, end) => start && formatDuration((end ?? now()) - start);
export const errorNotice = (text) => h("p.notice", { role: "alert" }, text);
export const taskLink = (id, ...text) => h("a", { href: routeHref(taskRoute(id)), "data-task": id }, text);

export function emptyState(title, ...explanation) {
  return h("div.empty-state", {}, h("h2", {}, title), h("p", {}, explanation));
}

export function progressBar(value, max, label) {
  return h("progress", { value, max: max || 1, "aria-label": label });
}

export function table(headings, rows, props = {}) {
  const cells = headings.map((heading) => (heading.tag ? heading : h("th", {}, heading)));
  return h("table", props, h("thead", {}, h("tr", {}, cells)), h("tbody", {}, rows));
}

export function dropdown(label, value, options, onChange) {
  // The value in the URL is always listed, even if no Task has it, so that the user can see it and change it.
  const all = options.some(([option]) => option === value) ? options : [...options, [value, value]];
  return h("select", { key: label, "aria-label": label, value, onchange: (event) => onChange(event.target.value) },
    all.map(([option, text]) => h("option", { key: option, value: option }, text)));
}

export function pager({ page, pageSize, total }) {
  const [first, last] = [page * pageSize + 1, Math.min(total, (page + 1) * pageSize)];
  const pageButton = (text, to, disabled) => h("button", { disabled, onclick: () => navigate({ page: to }) }, text);
  return h("div.pager", { key: "pager" },
    h("span.muted", {}, `${formatNumber(first)}–${formatNumber(last)} of ${formatNumber(total)}`),
    total > pageSize && [pageButton("Previous", page - 1, page === 0), pageButton("Next", page + 1, last === total)]);
}
