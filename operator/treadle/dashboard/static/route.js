// The view, the filters and the open Task are kept in the URL's fragment, so that Back, reloading and
// bookmarks all work.

export function currentRoute() {
  return Object.fromEntries(new URLSearchParams(location.hash.slice(1)));
}

/** Returns a link to the current route with `changes` applied. An empty value removes that parameter. */
export function routeHref(changes) {
  const params = Object.entries({ ...currentRoute(), ...changes }).filter(([, value]) => value);
  return `#${new URLSearchParams(params)}`;
}

export function navigate(changes, { replace = false } = {}) {
  history[replace ? "replaceState" : "pushState"](null, "", routeHref(changes));
  dispatchEvent(new Event("hashchange"));
}

/** Returns the route changes that open a Task's panel, or that close the panel if `id` is null. */
export function taskRoute(id) {
  return { task: id, run: null };
}
