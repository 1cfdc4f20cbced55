// The Replicas view, which shows the operator's replicas and the queues that each one owns.

import { post } from "./api.js";
import { badge, emptyState, table, timeLabel } from "./components.js";
import { openDialog, showToast } from "./dialog.js";
import { h } from "./dom.js";

export function replicasView({ replicas, namespace }) {
  if (!replicas.length) {
    return emptyState("No replicas",
      `No replica has a Lease in namespace ${namespace}. If the operator runs elsewhere, pass `,
      h("code", {}, "--lease-namespace"), ".");
  }
  return h("div.card", { key: "replicas" },
    table(["Replica", "State", "Heartbeat", "Queues", "Action"], replicas.map(replicaRow)));
}

function replicaRow(replica) {
  return h("tr", { key: replica.name },
    h("td", {}, replica.name),
    h("td", {}, stateBadge(replica)),
    h("td.muted", {}, timeLabel(replica.renewedAt)),
    h("td.muted", {}, replica.queues.join(", ") || "None"),
    h("td", {},
      h("button", { onclick: () => confirmCordonToggle(replica) }, replica.cordoned ? "Uncordon" : "Cordon")));
}

function stateBadge({ silent, cordoned }) {
  if (silent) return badge("Failed", "Silent");
  return cordoned ? badge("Suspended", "Cordoned") : badge("Succeeded", "Active");
}

function confirmCordonToggle({ name, cordoned }) {
  const verb = cordoned ? "Uncordon" : "Cordon";
  openDialog({
    title: `${verb} ${name}?`,
    text: cordoned
      ? "The replica will own a share of the queues again."
      : "The replica will hand its queues to the others. Running Tasks are not interrupted.",
    submitLabel: verb,
    onSubmit: async () => {
      await post(`replicas/${encodeURIComponent(name)}/${verb.toLowerCase()}`);
      showToast(`${verb}ed ${name}.`);
    },
  });
}
