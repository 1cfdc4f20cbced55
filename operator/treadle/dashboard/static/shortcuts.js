// Keyboard shortcuts. Everything that they do can also be done with Tab and Enter.

import { currentRoute, navigate, taskRoute } from "./route.js";

export function registerShortcuts(views) {
  addEventListener("keydown", (event) => {
    if (event.ctrlKey || event.metaKey || event.altKey || document.querySelector("dialog")) return;
    const typing = event.target.matches("input, select, textarea");
    const action = typing ? { Escape: () => event.target.blur() }[event.key] : findShortcut(event.key, views);
    if (!action) return;
    event.preventDefault();
    action();
  });
}

function findShortcut(key, views) {
  if (views[key - 1] !== undefined) return () => navigate({ view: views[key - 1], page: null });
  return {
    "/": () => document.getElementById("search")?.focus(),
    j: () => moveSelection(1),
    k: () => moveSelection(-1),
    Escape: () => currentRoute().task && navigate(taskRoute(null)),
  }[key];
}

export function taskLinks() {
  return [...document.querySelectorAll("main [data-task]")];
}

function moveSelection(offset) {
  const [links, openTaskId] = [taskLinks(), currentRoute().task];
  const current = links.findIndex((link) =>
    openTaskId ? link.dataset.task === openTaskId : link === document.activeElement);
  const next = links[current < 0 ? 0 : current + offset];
  if (next && openTaskId) navigate(taskRoute(next.dataset.task), { replace: true });
  next?.focus();
}
