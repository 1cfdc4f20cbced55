// The entry point. It draws the header and the current view, follows changes to the URL, and polls the server.

import { storeTokenFromUrl, taskPath } from "./api.js";
import { badge, dropdown, emptyState, errorNotice } from "./components.js";
import { h, render } from "./dom.js";
import { graphView } from "./graph.js";
import { listView } from "./list.js";
import { taskPanel } from "./panel.js";
import { Poller } from "./polling.js";
import { queuesView } from "./queues.js";
import { replicasView } from "./replicas.js";
import { currentRoute, routeHref } from "./route.js";
import { registerShortcuts, taskLinks } from "./shortcuts.js";
import { timelineView } from "./timeline.js";

// Views are polled each second unless `pollSeconds` is set. Replicas and logs are polled less often, because
// the server reads them from the cluster each time instead of from its cache.
const VIEWS = [
  { name: "", title: "Tasks", path: "tasks", draw: listView },
  { name: "timeline", title: "Timeline", path: "timeline", draw: timelineView },
  { name: "graph", title: "Graph", path: "graph", draw: graphView },
  { name: "queues", title: "Queues", path: "queues", draw: queuesView },
  { name: "replicas", title: "Replicas", path: "replicas", draw: replicasView, pollSeconds: 2 },
];
const THEMES = [["", "System theme"], ["light", "Light"], ["dark", "Dark"]];
const [session, content, task, logs] = [0, 1, 2, 3].map(() => new Poller(draw));
const currentView = () => VIEWS.find((view) => view.name === currentRoute().view) ?? VIEWS[0];
let openTaskId;

function onRouteChange() {
  storeTokenFromUrl();
  const { task: id, tab, run, ...query } = currentRoute();
  const { path, title } = currentView();
  session.setRequest("session", "session");
  content.setRequest(path, path, query);
  task.setRequest(id, id && taskPath(id));
  logs.setRequest(id && tab === "logs" && `${id} ${run}`, id && `${taskPath(id)}/logs`, { run });
  document.title = `${id ?? title} · Treadle`;
  draw();
  if (id && id !== openTaskId) document.getElementById("panel")?.focus();
  if (!id && openTaskId) taskLinks().find((anchor) => anchor.dataset.task === openTaskId)?.focus();
  openTaskId = id;
}

function refresh() {
  if (document.hidden) return;
  session.refresh();
  content.refresh(currentView().pollSeconds);
  task.refresh();
  logs.refresh(task.data?.phase === "Running" ? 2 : 5);
}

function draw() {
  const route = currentRoute();
  const unauthorized = session.error?.status === 401;
  document.documentElement.dataset.theme = localStorage.getItem("treadle-theme") ?? "";
  render(document.getElementById("app"),
    pageHeader(),
    unauthorized
      ? h("main", {}, emptyState("This page needs its token", session.error.message))
      : [
          h("main", { class: route.task && "narrow" }, connectionProblems().map(errorNotice), mainContent(route)),
          route.task && taskPanel(route, task, logs),
        ]);
}

function connectionProblems() {
  return session.error ? [session.error.message] : (session.data?.problems ?? []);
}

function mainContent(route) {
  const view = currentView();
  if (!content.data) {
    if (session.error) return null;
    if (content.error) return emptyState(`${view.title} cannot be shown`, content.error.message);
    return h("p.muted", {}, "Loading…");
  }
  if (content.data.facets?.all === 0 && !session.data?.synced) return h("p.muted", {}, "Loading Tasks…");
  return [!session.error && content.error && errorNotice(content.error.message), view.draw(content.data, route)];
}

function connectionBadge() {
  if (connectionProblems().length) return badge("Failed", "Not live");
  return session.data?.synced ? badge("Succeeded", "Live") : badge("Pending", "Loading");
}

function pageHeader() {
  const connection = session.data;
  const setTheme = (theme) => {
    localStorage.setItem("treadle-theme", theme);
    draw();
  };
  return h("header", {},
    h("h1", {}, h("img", { src: "icon.svg", alt: "", width: 24, height: 24 }), "Treadle"),
    h("nav", { "aria-label": "Views" }, VIEWS.map((view) =>
      h("a", { href: routeHref({ view: view.name, page: null }), "aria-current": view === currentView() && "page" },
        view.title))),
    h("span.cluster.muted", { title: connection?.server },
      connection && `${connection.server} · ${connection.namespace ?? "all namespaces"}`),
    connectionBadge(),
    dropdown("Theme", document.documentElement.dataset.theme, THEMES, setTheme));
}

addEventListener("hashchange", onRouteChange);
document.addEventListener("visibilitychange", refresh);
registerShortcuts(VIEWS.map((view) => view.name));
setInterval(refresh, 1000);
onRouteChange();
