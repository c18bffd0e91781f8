// The library of templates.

import { json } from "./api.js";
import { byId, element } from "./dom.js";

function row({ name, title, population }, open) {
  const one = Object.assign(element("button", "link", title), { onclick: () => open(name, false) });
  if (!population) return element("li", "", one);
  const many = Object.assign(element("button", "chip", "in a population"), { ariaLabel: `${title}, in a population` });
  many.onclick = () => open(name, true);
  return element("li", "", one, many);
}

/** `open` is called with a template's name, and whether its population version is wanted. */
export async function showTemplates(open) {
  const families = Map.groupBy(await json("dashboard/templates"), ({ family }) => family);
  const sections = [...families].map(([family, templates]) =>
    element("section", "", element("h3", "", family), element("ul", "", ...templates.map((own) => row(own, open)))),
  );
  byId("templates").replaceChildren(...sections);
}
