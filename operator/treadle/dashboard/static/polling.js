// Polls one API endpoint and keeps its latest response. The endpoint can change as the user navigates.

import { get } from "./api.js";

const MAX_PAUSE_MS = 10_000;

export class Poller {
  data = null;
  error = null;
  #subject = null;
  #request = null;
  #inFlight = null;
  #sentAt = 0;
  #lastDuration = 0;

  constructor(onChange) {
    this.onChange = onChange;
  }

  /** Changes what is polled. The old data stays visible until the new data arrives, unless `subject` changed. */
  setRequest(subject, path, query = {}) {
    const request = JSON.stringify([path, query]);
    if (subject !== this.#subject) this.data = this.error = null;
    else if (request === this.#request) return;
    [this.#subject, this.#request] = [subject, request];
    this.#inFlight?.abort();
    this.#inFlight = null;
    this.#send();
  }

  /** Repeats the request if `seconds` have passed. A slow request, such as for a long log, is repeated less often. */
  refresh(seconds = 0) {
    const pause = Math.max(seconds * 1000, Math.min(3 * this.#lastDuration, MAX_PAUSE_MS));
    if (!this.#inFlight && performance.now() - this.#sentAt >= pause) this.#send();
  }

  async #send() {
    if (!this.#subject) return;
    const controller = (this.#inFlight = new AbortController());
    this.#sentAt = performance.now();
    const outcome = await get(...JSON.parse(this.#request), controller.signal).then(
      (data) => ({ data, error: null }),
      (error) => ({ error }),
    );
    if (controller.signal.aborted) return;
    this.#inFlight = null;
    this.#lastDuration = performance.now() - this.#sentAt;
    Object.assign(this, outcome);
    this.onChange();
  }
}
