// A small table to type or paste in. A row maps columns' keys to cells, so it outlasts a change of the columns.

import { element, figure } from "./dom.js";

const FEWEST = 3;
const MOST_IN_VIEW = 60;

export const isBlank = (row) => Object.values(row).every((cell) => String(cell).trim() === "");

/** The cells of pasted text. Commas part them only where they cannot be decimal commas. */
function cellsOf(text) {
  const lines = text.replace(/[\r\n]+$/, "").split(/\r\n|\r|\n/);
  const byComma = lines.some((line) => !/^\s*[<>-]?\d*,?\d*\s*$/.test(line));
  const separator = ["\t", ";"].find((mark) => text.includes(mark)) ?? (byComma ? "," : "\t");
  return lines.map((line) => line.split(separator).map((cell) => cell.trim()));
}

export class Grid {
  rows = [];
  columns = []; // {key, title, hint, options}
  locked = false;
  #wanted = [];
  #whole = false;

  /** `onTable` gets a pasted text that has headers of its own. */
  constructor(root, { onChange, onTable }) {
    Object.assign(this, { root, onChange, onTable });
    root.addEventListener("input", ({ target }) => this.#typed(target));
    root.addEventListener("keydown", (event) => this.#move(event));
    root.addEventListener("paste", (event) => this.#pasted(event));
  }

  setRows(rows, locked = false) {
    Object.assign(this, { rows, locked });
    this.#whole = false;
    this.#draw();
  }

  setColumns(columns) {
    if (JSON.stringify(columns) === JSON.stringify(this.#wanted)) return;
    this.#wanted = columns;
    this.#draw();
  }

  /** Mark these rows as wrong, and no others. */
  mark(indices) {
    [...this.body.rows].forEach((row, index) => row.classList.toggle("faulty", indices.includes(index)));
  }

  focus(index, place = 0) {
    if (index >= MOST_IN_VIEW && !this.#whole) this.#showAll();
    this.body.rows[index]?.querySelectorAll("input")[place]?.focus();
  }

  #showAll() {
    this.#whole = true;
    this.#draw();
  }

  #draw() {
    const focused = this.root.contains(document.activeElement) && this.#placeOf(document.activeElement);
    // A column that the problem has lost stays while it holds anything, so that nothing unseen is sent.
    const held = new Set(this.rows.flatMap((row) => Object.keys(row).filter((key) => row[key] !== "")));
    const others = [...held].filter((key) => !this.#wanted.some((column) => column.key === key));
    this.columns = [...this.#wanted, ...others.map((key) => ({ key, title: key.replace(/^control\./, "") }))];
    const cut = !this.#whole && this.rows.length > MOST_IN_VIEW;
    const count = cut ? MOST_IN_VIEW : this.locked ? this.rows.length : Math.max(this.rows.length + 1, FEWEST);
    const head = element(
      "tr",
      "",
      ...["", ...this.columns.map(({ title }) => title), ""].map((title) => element("th", "", title)),
    );
    this.body = element("tbody", "", ...Array.from({ length: count }, (_, index) => this.#row(index)));
    const more = element("button", "link", `Show all ${this.rows.length} rows`);
    more.onclick = () => this.focus(MOST_IN_VIEW);
    const table = element("table", "", element("thead", "", head), this.body);
    this.root.replaceChildren(table, ...this.columns.filter(({ options }) => options).map((own) => this.#list(own)));
    if (cut) this.root.append(more);
    if (focused) this.focus(...focused);
  }

  #list({ key, options }) {
    return Object.assign(element("datalist", "", ...options.map((name) => new Option(name))), {
      id: `${this.root.id}-${key}`,
    });
  }

  #row(index) {
    const cells = this.columns.map(({ key, title, hint, options }) => {
      const cell = this.rows[index]?.[key] ?? "";
      const value = typeof cell === "number" ? figure(cell) : cell;
      const input = Object.assign(element("input"), {
        value,
        readOnly: this.locked,
        ariaLabel: `${title}, row ${index + 1}`,
      });
      Object.assign(input, {
        placeholder: (index === 0 && hint) || "",
        autocomplete: "off",
        autocapitalize: "off",
        size: 1,
      });
      if (options) input.setAttribute("list", `${this.root.id}-${key}`);
      return element("td", "", input);
    });
    const remove = Object.assign(element("button", "drop", "×"), {
      ariaLabel: `Remove row ${index + 1}`,
      hidden: this.locked,
    });
    // From the keyboard, a row is removed by emptying it.
    Object.assign(remove, { tabIndex: -1, onclick: () => this.#replace(this.rows.toSpliced(index, 1)) });
    return element("tr", "", element("th", "", String(index + 1)), ...cells, element("td", "", remove));
  }

  #placeOf(input) {
    const cell = input.closest("td");
    return cell && input.matches("input") ? [cell.parentElement.sectionRowIndex, cell.cellIndex - 1] : null;
  }

  #set(index, place, value) {
    while (this.rows.length <= index) this.rows.push({});
    this.rows[index][this.columns[place].key] = value;
  }

  #replace(rows) {
    this.rows = rows;
    this.#draw();
    this.onChange();
  }

  #typed(input) {
    const [index, place] = this.#placeOf(input);
    this.#set(index, place, input.value);
    if (this.rows.length === this.body.rows.length) this.body.append(this.#row(this.rows.length));
    this.#whole ||= this.body.rows.length > this.rows.length;
    this.onChange();
  }

  #move(event) {
    const at = this.#placeOf(event.target);
    const step = { Enter: event.shiftKey ? -1 : 1, ArrowDown: 1, ArrowUp: -1 }[event.key];
    // In a cell that offers names, the arrows are the list's.
    if (!at || !step || event.ctrlKey || event.metaKey || (event.target.list && event.key !== "Enter")) return;
    event.preventDefault();
    this.focus(at[0] + step, at[1]);
  }

  #pasted(event) {
    const [text, at] = [event.clipboardData.getData("text/plain"), this.#placeOf(event.target)];
    const lines = cellsOf(text);
    if (!at || (lines.length === 1 && lines[0].length === 1)) return;
    event.preventDefault();
    const isHeader = (cell) =>
      /^\W*(time|t|date|day|value)\b/i.test(cell) || this.columns.some(({ title }) => title === cell);
    if (this.locked || lines.slice(0, 10).some((cells) => cells.some(isHeader))) return this.onTable(text);
    // A list on one line, such as of times, runs down the column if it is too long for the row.
    const block =
      lines.length === 1 && at[1] + lines[0].length > this.columns.length ? lines[0].map((cell) => [cell]) : lines;
    if (block.some((cells) => at[1] + cells.length > this.columns.length)) return this.onTable(text);
    block.forEach((cells, down) => cells.forEach((cell, across) => this.#set(at[0] + down, at[1] + across, cell)));
    this.#replace(this.rows);
  }
}
