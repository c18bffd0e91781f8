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

/** A `passing` message goes as soon as the service answers again. */
export function warn(message, passing = false) {
  byId("alert").toggleAttribute("data-passing", passing);
  byId("alert").textContent = message;
  byId("alert").hidden = !message;
}

addEventListener("service-back", () => byId("alert").hasAttribute("data-passing") && warn(""));

/** An event handler whose failure is shown to the user. */
export const guarded = (action) => async (event) => {
  try {
    warn("");
    await action(event);
  } catch (error) {
    if (error.name !== "AbortError" && error.status !== 401) warn(error.message, Boolean(error.passing));
  }
};

export function saveFile(blob, name) {
  const link = Object.assign(element("a"), { href: URL.createObjectURL(blob), download: name });
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
}

export async function base64Of(file) {
  const bytes = new Uint8Array(await file.arrayBuffer());
  return btoa(Array.from(bytes, (byte) => String.fromCharCode(byte)).join(""));
}

/** A problem's keys may be written in any letter case. */
export const spelling = (keys, wanted) => Object.keys(keys ?? {}).find((key) => key.toLowerCase() === wanted) ?? wanted;

export const entry = (keys, wanted) => keys?.[spelling(keys, wanted)];

export const without = (keys, unwanted) =>
  Object.fromEntries(Object.entries(keys).filter(([key]) => !unwanted.includes(key.toLowerCase())));

/** An error like the service's, for faults that the page finds. */
export const refusal = (faults) => Object.assign(new Error(faults[0].message), { faults });

/** One call at a time, since the service cannot drop work that it has begun. Of those that wait, only the last is made. */
export function latestOnly(action) {
  let running;
  let waiting;
  const drain = async () => {
    for (let next; (next = waiting); await action(...next)) waiting = undefined;
  };
  return (...values) => {
    waiting = values;
    return (running ??= drain().finally(() => (running = undefined)));
  };
}

export const counted = (count, noun) => `${count} ${noun}${count === 1 ? "" : "s"}`;

/** A decimal, or a fraction such as 1/7. */
export function number(text) {
  const [top, bottom = 1, ...more] = text.split("/");
  return top && !more.length ? top / bottom : NaN;
}

export const figure = (value) => String(Number(value.toPrecision(5)));

const DATES = new Intl.DateTimeFormat("en-GB", { dateStyle: "medium", timeStyle: "short" });
export const moment = (when) => DATES.format(new Date(when));

export const pause = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));

/** A browser may refuse its storage, or fill it. `set` then returns false, and the page works on. */
function storage(open) {
  const tried =
    (use, otherwise) =>
    (...values) => {
      try {
        return use(open(), ...values);
      } catch {
        return otherwise;
      }
    };
  return {
    get: tried((store, name) => store.getItem(name), null),
    set: tried((store, name, value) => store.setItem(name, value) ?? true, false),
    remove: tried((store, name) => store.removeItem(name)),
    names: tried(Object.keys, []),
  };
}

/** For this tab, and for this browser. */
export const [memory, keep] = [storage(() => sessionStorage), storage(() => localStorage)];

/** The second click of a double click, or a held key, would land on whatever the first one put there. */
function once(event) {
  const again = event.type === "click" ? event.detail > 1 : event.repeat && event.key === "Enter";
  if (!again || !(event.target.closest("button") || event.ctrlKey || event.metaKey)) return;
  event.preventDefault();
  event.stopImmediatePropagation();
}
for (const type of ["click", "keydown"]) addEventListener(type, once, true);
