// The user's own protocol and data. However a table is filled, the service reads it as it would a file.

import { json } from "./api.js";
import { base64Of, byId, counted, element, entry, guarded, refusal, spelling, without } from "./dom.js";
import { Grid, isBlank } from "./grid.js";
import { asFile, columnsFor, filled, fitRows, protocolsIn, rowOf, rowsFor } from "./rows.js";
import { openTab } from "./tabs.js";

const BULKY = ["data", "earlier", "simulations", "schedule", "start"];
const whose = byId("data-whose");

let problem = {}; // as it was last read

const announce = () => byId("problem").dispatchEvent(new Event("tables"));

class Table {
  file = null; // stands for the rows, if it holds more than they can show
  #waiting = null; // a file that was refused, to be mended and read again
  #before = null; // what the last file or Clear replaced
  #sent = [];

  constructor(id, title) {
    Object.assign(this, { id, title });
    const onTable = (text) => this.load({ name: "The pasted table", text });
    this.grid = new Grid(this.part("grid"), { onChange: announce, onTable: guarded(onTable) });
    this.part("upload").onclick = () => this.part("file").click();
    this.part("file").onchange = guarded(({ target }) =>
      this.upload(target.files[0]).finally(() => (target.value = "")),
    );
    this.part("clear").onclick = () => this.#replace({ rows: [] });
    this.part("undo").onclick = () => this.#replace(this.#before);
    this.part("mend").onsubmit = guarded((event) => {
      event.preventDefault();
      const { hidden, value: text } = this.part("text");
      return this.load(hidden ? this.#waiting : { name: this.#waiting.name, text }, this.part("start").value.trim());
    });
  }

  part = (name) => byId(`${this.id}-${name}`);

  get holds() {
    return this.id === "protocol" ? "schedule" : whose.value;
  }

  get size() {
    return this.grid.rows.filter((row) => !isBlank(row)).length;
  }

  get isEmpty() {
    return !this.file && !this.size;
  }

  get state() {
    return { rows: this.grid.rows, file: this.file };
  }

  set state({ rows = [], file = null } = {}) {
    this.file = file;
    this.grid.setRows(structuredClone(rows), Boolean(file));
    this.#tell([]);
    this.part("undo").hidden = this.part("mend").hidden = true;
  }

  #replace(state) {
    this.#before = this.state;
    this.state = state;
    this.part("undo").hidden = false;
    announce();
  }

  #tell(messages, className = "note") {
    const held = this.file ? [`${this.file.name} holds more than these columns show, and is used as it is.`] : [];
    this.part("notes").replaceChildren(...[...messages, ...held].map((message) => element("p", className, message)));
  }

  async #parsed(file, signal) {
    const { holds } = this;
    const table = await json("v1/tables/parse", { body: { ...file, holds, problem: without(problem, BULKY) }, signal });
    return { found: table[holds], notes: table.warnings.map(({ message }) => message) };
  }

  async upload(file) {
    if (file) await this.load({ name: file.name, base64: await base64Of(file) });
  }

  async load(source, start = "") {
    openTab(this.id);
    const file = { ...source, start: start || undefined };
    try {
      const { found, notes } = await this.#parsed(file);
      const protocols = protocolsIn(found, this.holds);
      const rows = rowsFor(protocols, this.holds, columnsFor(problem, this.holds));
      this.#replace({ rows, file: fitRows(protocols) ? null : file });
      this.#tell([`Read ${counted(rows.length, "row")}.`, ...notes]);
    } catch (error) {
      if (!error.faults?.length) throw error;
      await this.#offerToMend(source, error.message, Boolean(start));
    }
  }

  /** A text is shown for editing. A workbook cannot be, but either may only lack the date of time 0. */
  async #offerToMend(source, message, hasStart) {
    const [area, start] = [this.part("text"), this.part("start").parentElement];
    const isWorkbook = source.base64?.startsWith("UEsD");
    const text =
      source.text ?? (isWorkbook ? "" : (await json("dashboard/text", { body: source }).catch(() => ({}))).text);
    this.#waiting = source;
    Object.assign(area, { value: text ?? "", hidden: !text });
    start.hidden = !hasStart && !/\bstart\b/.test(message);
    this.part("mend").hidden = area.hidden && start.hidden;
    this.#tell([message.replace("as in --start", "as in").replaceAll("--start", "time 0")], "fault");
    this.part("notes").scrollIntoView({ block: "center" });
  }

  /** What the table holds, as a problem would have it; or undefined. */
  async read(signal) {
    this.grid.mark([]);
    if (this.isEmpty) return undefined;
    const rows = (this.#sent = this.file ? [] : filled(this.grid.rows));
    try {
      return (await this.#parsed(this.file ?? { name: "table.tsv", text: asFile(rows) }, signal)).found;
    } catch (error) {
      if (!error.faults?.length) throw error;
      throw refusal(
        error.faults.map(({ path, message }) => this.#fault(message, rows[path.match(/line (\d+)$/)?.[1] - 2]?.index)),
      );
    }
  }

  #fault(message, row) {
    return { message, table: this, row };
  }

  /** A fault that the service found in what this table became, led back to its row. */
  claim({ message }, rest, skipped) {
    const [protocol, reading] = [/^(?:\.protocols)?\[(\d+)\]/, /\.readings\[(\d+)\]/].map(
      (form) => rest.match(form)?.[1],
    );
    if (protocol < skipped) return null;
    const place = this.holds === "data" ? [0, protocol - skipped] : [(protocol ?? skipped) - skipped, reading];
    const subject = /^(must|is|needs|lies) /.test(message) ? `${rest.match(/\w+$/)?.[0] ?? "it"} ` : "";
    // A row without a value is left out, and would put the count wrong.
    const countable = this.holds === "schedule" || this.#sent.every(({ row }) => /^[<>\d-]|^[AB]LQ/i.test(row.value));
    return this.#fault(subject + message, countable && (protocol ?? reading) ? rowOf(this.#sent, ...place) : undefined);
  }

  goTo(row) {
    openTab(this.id);
    this.grid.focus(row ?? 0);
  }
}

export const protocol = new Table("protocol", "My protocol");
export const data = new Table("data", "My data");

export const tablesState = () =>
  protocol.isEmpty && data.isEmpty ? null : { protocol: protocol.state, data: data.state, whose: whose.value };

export function setTables(state) {
  [protocol.state, data.state] = [state?.protocol, state?.data];
  whose.value = state?.whose ?? whose.value;
  delete whose.dataset.chosen;
}

/** Give the tables the columns that this problem needs. */
export function fitTables(read) {
  problem = read;
  const guessed = Object.values(entry(problem, "parameters") ?? {}).some((own) => entry(own, "guess") !== undefined);
  if (data.isEmpty && !whose.dataset.chosen) whose.value = guessed || entry(problem, "groups") ? "earlier" : "data";
  for (const note of document.querySelectorAll("[data-whose]")) note.hidden = note.dataset.whose !== whose.value;
  for (const table of [protocol, data]) table.grid.setColumns(columnsFor(problem, table.holds));
}

/** The problem with the table's readings after its own. */
export async function withData(own, signal) {
  const [found, key] = [await data.read(signal), spelling(own, data.holds)];
  return found && Array.isArray(own[key] ?? []) ? { ...own, [key]: [...(own[key] ?? []), ...found] } : own;
}

/** Lead a fault in a request back to the table that it came from, if it did. */
export function claimed(fault, usesProtocol) {
  const [, key, rest] = fault.path?.match(/^(schedule|earlier|data)\b(.*)/) ?? [];
  if (key === "schedule" && usesProtocol) return protocol.claim(fault, rest, 0);
  if (key !== data.holds || data.isEmpty) return fault;
  return data.claim(fault, rest, entry(problem, key)?.length ?? 0) ?? fault;
}

whose.onchange = () => {
  whose.dataset.chosen = "yes";
  fitTables(problem);
  announce();
};
