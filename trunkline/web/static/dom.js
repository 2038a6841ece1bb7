// Builds elements. A string always becomes a text node, and never markup.

export const byId = (id) => document.getElementById(id);

export function element(tag, className, ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children);
  return made;
}

export function dot(colour) {
  const made = element("span", "dot");
  made.style.background = colour;
  return made;
}

/** Sets the children, and keeps those that are unchanged, so that a selection survives. */
export function fill(parent, children) {
  const old = [...parent.children];
  children.forEach((child, i) => {
    if (!old[i]) parent.append(child);
    else if (!old[i].isEqualNode(child)) old[i].replaceWith(child);
  });
  old.slice(children.length).forEach((child) => child.remove());
}
