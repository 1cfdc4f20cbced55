// Requests to the dashboard's server. The token is kept in localStorage, because a cookie would also be sent
// to every other port on this machine.

const TOKEN_KEY = "treadle-token";

export class ApiError extends Error {
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

/** Moves the token from the URL to localStorage, so that it does not appear in bookmarks or screenshots. */
export function storeTokenFromUrl() {
  const params = new URLSearchParams(location.hash.slice(1));
  if (!params.has("token")) return;
  localStorage.setItem(TOKEN_KEY, params.get("token"));
  params.delete("token");
  history.replaceState(null, "", `#${params}`);
}

export function get(path, query = {}, signal = undefined) {
  const params = Object.entries(query).filter(([, value]) => value);
  return request(`${path}?${new URLSearchParams(params)}`, { signal });
}

export function post(path, body = {}) {
  return request(path, { method: "POST", body: JSON.stringify(body) });
}

export function taskPath(id) {
  return `tasks/${id.split("/").map(encodeURIComponent).join("/")}`;
}

async function request(path, options) {
  const token = encodeURIComponent(localStorage.getItem(TOKEN_KEY) ?? "");
  const headers = { Authorization: `Bearer ${token}`, "Content-Type": "application/json" };
  const response = await fetch(`api/${path}`, { ...options, headers }).catch(() => {
    throw new ApiError(0, "The dashboard's server does not answer. Is `treadle dashboard` still running?");
  });
  if (!response.ok) throw new ApiError(response.status, await response.text());
  return response.json();
}
