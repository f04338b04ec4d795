// Makes the page's elements agree with a tree of nodes, each [tag, key, attributes, children], by the least change.
// An element that stays keeps its focus, its caret and its scroll position.

// Attributes that are not HTML's. Each is kept in `element.described`, and some are acted on by `hooks`.
const OWN_ATTRIBUTES = new Set(["at", "on", "value", "checked", "chart", "tex", "guest", "reveal", "picture"])

/** What tells a node from its siblings: its key, or else its tag, its first class, and its place among such nodes. */
function identities(nodes) {
  const counts = new Map()
  return nodes.map((node) => {
    const name = typeof node == "string" ? "#text" : `${node[0]} ${node[1] || `.${node[2].class ?? ""}`.split(" ")[0]}`
    counts.set(name, (counts.get(name) ?? 0) + 1)
    return `${name} ${counts.get(name)}`
  })
}

/** `hooks.updated(element, before)` is called for each element, and gives true if it fills the element itself. */
function patchChildren(parent, nodes, hooks) {
  const names = identities(nodes), wanted = new Set(names), standing = new Map()
  for (const child of [...parent.childNodes]) {
    if (wanted.has(child.identity)) standing.set(child.identity, child)
    else child.remove()
  }
  nodes.forEach((node, index) => {
    const isText = typeof node == "string"
    const child = standing.get(names[index]) ?? (isText ? new Text() : document.createElement(node[0]))
    child.identity = names[index]
    if (parent.childNodes[index] != child) parent.insertBefore(child, parent.childNodes[index] ?? null)
    if (!isText) patchElement(child, node, hooks)
    else if (child.data != node) child.data = node
  })
}

function patchElement(element, [, , attributes, children], hooks) {
  const before = element.described ?? {}
  element.described = attributes
  for (const name in before) if (!(name in attributes)) element.removeAttribute(name)
  for (const [name, value] of Object.entries(attributes)) {
    if (!OWN_ATTRIBUTES.has(name) && value !== before[name]) element.setAttribute(name, value === true ? "" : value)
  }
  if (!hooks.updated(element, before)) patchChildren(element, children, hooks)
  // A control is the visitor's while they type in it, and until Python has answered what they did with it.
  if (element.isTyping || hooks.isAwaited(element)) return
  if ("value" in attributes && element.value !== attributes.value) element.value = attributes.value
  if (element.type == "checkbox" || element.type == "radio") element.checked = attributes.checked === true
}

/** An element that this script owns, and no node describes. */
function make(tag, className = "", ...children) {
  const element = Object.assign(document.createElement(tag), {className})
  element.append(...children)
  return element
}
