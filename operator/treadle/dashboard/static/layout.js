// Lays out a graph from left to right. Each connected component gets its own horizontal band.

/** Returns the column and row of each node, by ID. Rows may be fractions. */
export function layOutGraph(nodes, edges) {
  const upstream = new Map(nodes.map((node) => [node.id, []]));
  const downstream = new Map(nodes.map((node) => [node.id, []]));
  for (const { from, to } of edges) {
    upstream.get(to).push(from);
    downstream.get(from).push(to);
  }
  const depth = computeDepths(upstream);
  const cells = new Map();
  let top = 0;
  for (const { id } of nodes) {
    if (cells.has(id)) continue;
    const component = new Set([id]);
    for (const member of component) {
      for (const next of [...upstream.get(member), ...downstream.get(member)]) component.add(next);
    }
    const columns = [...Map.groupBy([...component].sort(), (member) => depth.get(member))].sort(([a], [b]) => a - b);
    const height = Math.max(...columns.map(([, members]) => members.length));
    // Sort each column by the mean row of each node's predecessors, so that fewer edges cross.
    const preferredRow = (member) => mean(upstream.get(member).map((other) => cells.get(other)?.row ?? top));
    columns.forEach(([, members], column) => {
      const first = top + Math.min(3, (height - members.length) / 2);
      members.sort((a, b) => preferredRow(a) - preferredRow(b));
      members.forEach((member, i) => cells.set(member, { column, row: first + i }));
    });
    top += height + 0.4;
  }
  return cells;
}

/** Returns the length of the longest path to each node. An edge that closes a cycle is ignored. */
function computeDepths(upstream) {
  const depths = new Map();
  const visit = (id) => {
    if (!depths.has(id)) {
      depths.set(id, -1);
      depths.set(id, 1 + Math.max(-1, ...upstream.get(id).map(visit)));
    }
    return depths.get(id);
  };
  for (const id of upstream.keys()) visit(id);
  return depths;
}

function mean(values) {
  return values.reduce((total, value) => total + value, 0) / (values.length || 1);
}
