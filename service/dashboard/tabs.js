// The tabs under the editor. The arrow keys move between them.

import { byId } from "./dom.js";

const tabs = [...document.querySelectorAll("[role=tab]")];
const nameOf = (tab) => tab.getAttribute("aria-controls");

export const currentTab = () => nameOf(tabs.find((tab) => tab.ariaSelected === "true"));

export function openTab(name) {
  for (const tab of tabs) {
    const chosen = nameOf(tab) === name;
    Object.assign(tab, { ariaSelected: String(chosen), tabIndex: chosen ? 0 : -1 });
    byId(nameOf(tab)).hidden = !chosen;
  }
  dispatchEvent(new Event("tab-opened"));
}

tabs.forEach((tab, place) => {
  tab.onclick = () => openTab(nameOf(tab));
  tab.onkeydown = ({ key }) => {
    const step = { ArrowLeft: -1, ArrowRight: 1 }[key];
    if (!step) return;
    const next = tabs.at((place + step) % tabs.length);
    openTab(nameOf(next));
    next.focus();
  };
});
