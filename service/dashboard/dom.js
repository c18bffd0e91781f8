// Small helpers for the page. Users' words only ever enter it as text.

export const byId = (id) => document.getElementById(id);

export function element(tag, className, ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children);
  return made;
}

export function showStatus(badge, status) {
  if (badge.textContent !== status) badge.textContent = badge.dataset.status = status;
}

export function warn(message) {
  byId("alert").textContent = message;
  byId("alert").hidden = !message;
}

/** An event handler whose failure is shown to the user. */
export const guarded = (action) => async (event) => {
  try {
    warn("");
    await action(event);
  } catch (error) {
    if (error.name !== "AbortError" && error.status !== 401) warn(error.message);
  }
};

export function saveFile(blob, name) {
  const link = Object.assign(element("a"), { href: URL.createObjectURL(blob), download: name });
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
}

export const figure = (value) => String(Number(value.toPrecision(5)));

export const pause = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));

/** Session storage, which a browser may refuse or fill; the page works without it. */
export const memory = {
  get(name) {
    try {
      return sessionStorage.getItem(name);
    } catch {
      return null;
    }
  },
  set(name, value) {
    try {
      sessionStorage.setItem(name, value);
    } catch {
      // The value is lost on reloading, and no sooner.
    }
  },
};
