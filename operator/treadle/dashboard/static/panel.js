// The side panel, which shows the details of one Task next to the current view.

import { actionBar, messageButtons } from "./actions.js";
import {
  badge, dropdown, elapsedText, emptyState, errorNotice, phaseClass, progressBar, table, taskLink, timeLabel,
} from "./components.js";
import { h } from "./dom.js";
import { formatNumber, pluralize } from "./format.js";
import { navigate, routeHref, taskRoute } from "./route.js";

const TABS = [["", "Overview"], ["logs", "Logs"], ["manifest", "Spec and status"]];
const DEPENDENCY_COLORS = { met: "Succeeded", unmet: "Pending", failed: "Failed" };

export function taskPanel(route, { data: task, error }, logs) {
  const notFound = error?.status === 404;
  const close = () => navigate(taskRoute(null));
  return h("aside", { key: route.task, id: "panel", tabindex: -1, "aria-label": "Task" },
    h("div.heading", { key: "heading" },
      h("h2", {}, route.task.split("/").at(-1)),
      task && !notFound && badge(task.phase),
      h("button.close", { "aria-label": "Close", title: "Close (Esc)", onclick: close }, "✕")),
    notFound
      ? emptyState("No such Task", error.message)
      : [error && errorNotice(error.message), task && panelBody(task, route, logs)]);
}

function panelBody(task, route, logs) {
  const tab = route.tab ?? "";
  return [
    h("p.summary", { key: "summary" }, h("b", {}, task.reason), " ", task.message),
    actionBar(task),
    h("nav", { "aria-label": "About the Task" }, TABS.map(([name, text]) =>
      h("a", { href: routeHref({ tab: name }), "aria-current": name === tab && "page" }, text))),
    tab === "logs" ? logsTab(task, route, logs) : tab === "manifest" ? h("pre", {}, task.manifest) : overviewTab(task),
  ];
}

function overviewTab(task) {
  const section = (title, ...content) => h("section", { key: title }, h("h3", {}, title), content);
  return [
    task.stages.length > 0 && section("Stages", h("ol.stages", {}, task.stages.map((stage) => stageItem(stage, task)))),
    task.items
      ? section("Items", itemsProgress(task.items))
      : task.work && section("Progress", handlerProgress(task.work)),
    task.waitsFor.length > 0 && section("Waits for", dependencyList(task)),
    Object.entries(task.texts).map(([title, text]) => section(title, h("pre", {}, text))),
    section("Details", h("dl", {},
      Object.entries(task.facts).map(([name, value]) => [h("dt", {}, name), h("dd", {}, value)]),
      Object.entries(task.times).map(([name, time]) => [h("dt", {}, name), h("dd", {}, timeLabel(time))]))),
    task.history.length > 0 && section("Runs", table(["Outcome", "Ended", "Duration", "Attempts", "Logs"],
      task.history.map(finishedRunRow))),
  ];
}

function stageItem(stage, task) {
  const attempts = stage.attempts > 1 && pluralize(stage.attempts, "attempt");
  const details = [stage.phase, stage.what, attempts, elapsedText(stage.startedAt, stage.finishedAt)];
  return h("li", { key: stage.name, class: phaseClass(stage.phase) },
    h("div", {}, h("b", {}, stage.name), " ", h("span.muted", {}, details.filter(Boolean).join(" · "))),
    stage.result && h("pre", {}, stage.result),
    stage.listens && messageButtons(task, stage.name, stage.phase === "Waiting"));
}

function itemsProgress({ total, succeeded, failed, failures }) {
  const segment = (count, phase) =>
    h("i", { class: phaseClass(phase), style: { width: `${(100 * count) / (total || 1)}%` } });
  return [
    h("div.stacked-bar", {}, segment(succeeded, "Succeeded"), segment(failed, "Failed")),
    h("p", {}, `${formatNumber(succeeded)} succeeded and ${formatNumber(failed)} failed, of ${formatNumber(total)}`),
    failures.length > 0 && h("pre", {}, failures.map(({ index, error }) => `Item ${index}: ${error}`).join("\n")),
  ];
}

function handlerProgress({ done, total, message }) {
  const count = done != null && (total ? `${formatNumber(done)} of ${formatNumber(total)}` : formatNumber(done));
  return h("p", {},
    total > 0 && progressBar(done ?? 0, total, "Progress"), [count, message].filter(Boolean).join(" · "));
}

function dependencyList(task) {
  return [
    h("ul.plain", {}, task.waitsFor.map(({ id, name, standing, detail }) =>
      h("li", {}, id ? taskLink(id, name) : name, badge(DEPENDENCY_COLORS[standing], detail)))),
    h("p", {}, task.moreWaits > 0 && `And ${formatNumber(task.moreWaits)} more. `,
      h("a", { href: routeHref({ view: "graph", around: task.id }) }, "Show in the graph")),
  ];
}

function finishedRunRow(run) {
  return h("tr", { key: run.runId, title: run.error },
    h("td", {}, badge(run.outcome)),
    h("td", {}, timeLabel(run.finishedAt)),
    h("td", {}, elapsedText(run.startedAt, run.finishedAt)),
    h("td", {}, run.attempts),
    h("td", {}, h("a", { href: routeHref({ tab: "logs", run: run.runId }) }, h("code", {}, run.runId.slice(0, 8)))));
}

function logsTab(task, route, { data, error }) {
  const runs = [["", "Latest run"], ...task.history.map((run) => [run.runId, `${run.runId} (${run.outcome})`])];
  return h("section", { key: "logs" },
    dropdown("Run", route.run ?? "", runs, (run) => navigate({ run })),
    error ? errorNotice(error.message) : !data && h("p.muted", {}, "Loading…"),
    data?.note && h("p.muted", { key: "note" }, data.note),
    data?.lines.length > 0 && h("div.log", { tabindex: 0, role: "log" }, h("pre", {}, data.lines.join("\n"))));
}
