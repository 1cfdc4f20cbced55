// The Graph view, which draws dependencies and triggers as SVG.

import { emptyState, phaseClass } from "./components.js";
import { h } from "./dom.js";
import { emptyViewMessage, filterBar } from "./filters.js";
import { pluralize } from "./format.js";
import { layOutGraph } from "./layout.js";
import { routeHref, taskRoute } from "./route.js";

const NODE_WIDTH = 210;
const NODE_HEIGHT = 46;
const COLUMN_WIDTH = 268;
const ROW_HEIGHT = 58;
const MARGIN = 20;
const MAX_LABEL_LENGTH = 23;

export function graphView(data, route) {
  const clearFocus = route.around && h("a.button", { href: routeHref({ around: null }) }, `Around ${route.around} ✕`);
  const noEdges = emptyState("No dependencies here", "A Task appears here if it has, or is named in, ",
    h("code", {}, "dependsOn"), " or ", h("code", {}, "triggers"), ".");
  return [
    filterBar(data.facets, route, clearFocus),
    data.nodes.length
      ? [
          data.more && h("p.muted", { key: "more" },
            `Only ${pluralize(data.nodes.length, "node")} are drawn. Use the filters to see the others.`),
          h("div.card.graph", { key: "graph" }, graphSvg(data, route)),
          h("p.legend.muted", {}, "Arrows point to what runs later. A dashed arrow is a trigger."),
        ]
      : emptyViewMessage(data.facets, noEdges),
  ];
}

function graphSvg({ nodes, edges }, route) {
  const positions = new Map([...layOutGraph(nodes, edges)].map(([id, { column, row }]) =>
    [id, { x: MARGIN + column * COLUMN_WIDTH, y: MARGIN + row * ROW_HEIGHT }]));
  const extent = (axis) => Math.max(...[...positions.values()].map((position) => position[axis])) + MARGIN;
  return h("svg", { width: extent("x") + NODE_WIDTH + MARGIN, height: extent("y") + NODE_HEIGHT, role: "group" },
    h("marker", { id: "arrow", markerWidth: 6, markerHeight: 6, refX: 5, refY: 3, orient: "auto" },
      h("path", { d: "M0 0 6 3 0 6z" })),
    edges.map((edge) => edgeSvg(positions.get(edge.from), positions.get(edge.to), edge.trigger)),
    nodes.map((node) => nodeSvg(node, positions.get(node.id), route)));
}

function edgeSvg(from, to, trigger) {
  const [x1, y1, x2, y2] = [from.x + NODE_WIDTH, from.y + NODE_HEIGHT / 2, to.x - 2, to.y + NODE_HEIGHT / 2];
  // An edge that points backwards or skips a column curves downwards, so that the nodes between do not hide it.
  const dip = x2 < x1 || x2 - x1 > COLUMN_WIDTH ? ROW_HEIGHT * 0.7 : 0;
  return h("path.edge", {
    class: trigger && "trigger", "marker-end": "url(#arrow)",
    d: `M${x1} ${y1}C${x1 + 34} ${y1 + dip} ${x2 - 34} ${y2 + dip} ${x2} ${y2}`,
  });
}

function nodeSvg(node, { x, y }, route) {
  const truncate = (text, maxLength) => (text.length > maxLength ? `${text.slice(0, maxLength - 1)}…` : text);
  const linkProps = node.phase && { href: routeHref(taskRoute(node.id)), "data-task": node.id };
  const classes = [phaseClass(node.phase), node.id === route.task && "selected", !node.phase && "missing"];
  return h(linkProps ? "a.node" : "g.node", { key: node.id, class: classes.filter(Boolean).join(" "), ...linkProps },
    h("title", {}, `${node.name}: ${node.note}`),
    node.count > 1 && h("rect", { key: "stack", x: x + 4, y: y + 4, width: NODE_WIDTH, height: NODE_HEIGHT, rx: 8 }),
    h("rect", { x, y, width: NODE_WIDTH, height: NODE_HEIGHT, rx: 8 }),
    h("circle", { cx: x + 15, cy: y + 16, r: 4 }),
    h("text", { x: x + 26, y: y + 20 }, truncate(node.name, MAX_LABEL_LENGTH)),
    h("text.note", { x: x + 26, y: y + 36 }, truncate(node.note, MAX_LABEL_LENGTH + 4)));
}
