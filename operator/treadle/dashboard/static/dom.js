// A minimal virtual DOM. It updates the page in place, so that focus, selection and scroll position survive
// an update. Strings only ever become text nodes or attribute values, and nothing here parses HTML.

const SVG_NAMESPACE = "http://www.w3.org/2000/svg";
const virtualNodes = new WeakMap();

/** Creates a virtual element. `selector` is a tag followed by its classes, as in "td.muted". */
export function h(selector, props, ...children) {
  const [tag, ...classes] = selector.split(".");
  const className = [...classes, props?.class].filter(Boolean).join(" ") || null;
  return { tag, props: { ...props, class: className }, children };
}

/** Makes the children of `parent` match `children`, reusing existing nodes that have the same tag and key. */
export function render(parent, ...children) {
  const desired = children.flat(Infinity).filter((child) => child || child === 0);
  const reusable = Map.groupBy(parent.childNodes, (node) => reuseKey(virtualNodes.get(node)));
  const nodes = desired.map((child) => reusable.get(reuseKey(child))?.shift() ?? createNode(parent, child));
  for (const node of [...reusable.values()].flat()) node.remove();
  const focused = document.activeElement;
  nodes.forEach((node, index) => {
    if (parent.childNodes[index] !== node) parent.insertBefore(node, parent.childNodes[index] ?? null);
    updateNode(node, desired[index]);
  });
  // An element loses the focus when it is moved, so restore it.
  if (focused !== document.activeElement && focused?.isConnected) focused.focus({ preventScroll: true });
}

function reuseKey(child) {
  return child?.tag ? `${child.tag} ${child.props.key ?? ""}` : "text";
}

function createNode(parent, child) {
  if (!child.tag) return document.createTextNode("");
  const isSvg = child.tag === "svg" || parent.namespaceURI === SVG_NAMESPACE;
  return isSvg ? document.createElementNS(SVG_NAMESPACE, child.tag) : document.createElement(child.tag);
}

function updateNode(node, child) {
  if (!child.tag) {
    if (node.data !== String(child)) node.data = child;
    return;
  }
  const oldProps = virtualNodes.get(node)?.props ?? {};
  virtualNodes.set(node, child);
  render(node, child.children);
  for (const name of Object.keys({ ...oldProps, ...child.props })) {
    if (name !== "key" && oldProps[name] !== child.props[name]) setProp(node, name, child.props[name]);
  }
}

function setProp(node, name, value) {
  if (name.startsWith("on")) node[name] = value ?? null;
  else if (name === "style") Object.assign(node.style, value);
  else if (name === "value" && node.matches("input, select, textarea")) node.value = value ?? "";
  else if (value == null || value === false) node.removeAttribute(name);
  else node.setAttribute(name, value === true && !name.startsWith("aria-") ? "" : value);
}
