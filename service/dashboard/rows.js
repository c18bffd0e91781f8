// Between a problem's designs or readings, and the rows of a table.

import { entry } from "./dom.js";

const HEADS = /^(protocol|subject|group|size|control\..*)$/;
const namesIn = (problem, section) => Object.keys(entry(problem, section) ?? {});

function controlColumns(problem, withDrawn) {
  return Object.entries(entry(problem, "controls") ?? {}).flatMap(([name, control]) => {
    if (entry(control, "distribution") && !withDrawn) return [];
    const [steps, value] = [entry(control, "steps"), typeof control === "number" ? control : entry(control, "value")];
    const pieces = Array.isArray(steps) ? steps.length + 1 : Math.min(Number(steps), 100);
    const titles = pieces > 1 ? Array.from({ length: pieces }, (_, piece) => `${name}[${piece}]`) : [name];
    return titles.map((title) => ({
      key: `control.${title}`,
      title,
      hint: typeof value === "number" ? String(value) : "",
    }));
  });
}

function readingColumns(problem) {
  const [time, sensors] = [entry(problem, "time"), namesIn(problem, "sensors")];
  const unit = entry(time, "unit");
  return [
    time && { key: "time", title: unit ? `time (${unit})` : "time" },
    sensors.length > 1 && { key: "sensor", title: "sensor", options: sensors },
  ];
}

/** The columns of a table that `holds` a schedule, earlier runs or data. */
export function columnsFor(problem, holds) {
  const groups = namesIn(problem, "groups");
  const size = groups.length === 1 && entry(entry(problem, "groups")[groups[0]], "size");
  const heads = {
    schedule: [
      groups.length > 0 && { key: "protocol", title: "protocol", hint: "0" },
      groups.length > 1 && { key: "group", title: "group", options: groups },
      groups.length > 0 && { key: "size", title: "subjects", hint: typeof size === "number" ? String(size) : "" },
      ...controlColumns(problem, false),
    ],
    earlier: [{ key: "subject", title: "subject", hint: "1" }, ...controlColumns(problem, true)],
    data: [],
  }[holds];
  const last = holds === "schedule" ? { key: "count", title: "readings", hint: "1" } : { key: "value", title: "value" };
  return [...heads, ...readingColumns(problem), last].filter(Boolean);
}

const labelOf = (row) => String(row.protocol ?? row.subject ?? "").trim();
const given = (row) => Object.fromEntries(Object.entries(row).filter(([, cell]) => String(cell).trim() !== ""));

/** The rows that hold anything, each with its index. An empty cell of a protocol's own repeats the one above. */
export function filled(rows) {
  let above = {};
  return rows.flatMap((cells, index) => {
    let row = given(cells);
    if (!Object.keys(row).length) return [];
    if ("time" in row && ["", labelOf(above)].includes(labelOf(row))) {
      row = { ...Object.fromEntries(Object.entries(above).filter(([key]) => HEADS.test(key))), ...row };
    }
    above = row;
    return [{ index, row }];
  });
}

/** As a file with tabs, for the service to read. Its header is line 1. */
export function asFile(rows) {
  const keys = [...new Set(rows.flatMap(({ row }) => Object.keys(row)))];
  const cell = (value) =>
    String(value ?? "")
      .replace(/\s+/g, " ")
      .replace(/^".*/, (text) => `"${text.replaceAll('"', '""')}"`);
  return [keys, ...rows.map(({ row }) => keys.map((key) => row[key]))]
    .map((cells) => cells.map(cell).join("\t"))
    .join("\n");
}

/** The index of the row that became this reading of this protocol. */
export function rowOf(rows, protocol, reading) {
  const labels = [...new Set(rows.map(({ row }) => labelOf(row)))];
  return rows.filter(({ row }) => labelOf(row) === labels[protocol ?? 0])[reading ?? 0]?.index;
}

function readingCells({ time, sensor, count, value, below, above, site }, columns) {
  const cells = {};
  if (columns.some(({ key }) => key === "time")) cells.time = time;
  if (sensor && (columns.some(({ key }) => key === "sensor") || sensor.endsWith("]"))) cells.sensor = sensor;
  if (count !== undefined && count !== 1) cells.count = count;
  if (Array.isArray(value)) value.forEach((own, place) => (cells[`value ${place + 1}`] = own));
  else if (value !== undefined) cells.value = value;
  if (below !== undefined) cells.value = below === "limit" ? "BLQ" : `<${below}`;
  if (above !== undefined) cells.value = above === "limit" ? "ALQ" : `>${above}`;
  for (const [axis, place] of Object.entries(site ?? {})) cells[`site.${axis}`] = place;
  return cells;
}

function headCells({ group, size, controls }, columns) {
  const cells = {};
  const has = (wanted) => columns.some(({ key }) => key === wanted);
  if (group && has("group")) cells.group = group;
  if (size && (size > 1 || has("size"))) cells.size = size;
  for (const [name, value] of Object.entries(controls ?? {})) {
    if (Array.isArray(value)) value.forEach((own, piece) => (cells[`control.${name}[${piece}]`] = own));
    else cells[`control.${name}`] = value;
  }
  return cells;
}

/** The protocols of a design, of earlier runs, or of one subject's data. */
export function protocolsIn(found, holds) {
  if (holds === "data") return [{ readings: found }];
  return holds === "earlier" ? found : (found.protocols ?? [found]);
}

export function rowsFor(protocols, holds, columns) {
  return protocols.flatMap((protocol, number) => {
    const label = holds === "earlier" ? { subject: number + 1 } : protocols.length > 1 ? { protocol: number } : {};
    const head = { ...label, ...headCells(protocol, columns) };
    return (protocol.readings ?? []).map((reading) => ({ ...head, ...readingCells(reading, columns) }));
  });
}

/** Whether rows can say all that these protocols do. A subject's own doses, for one, have no column. */
export const fitRows = (protocols) =>
  protocols.every(
    (own) => own.readings && Object.keys(own).every((key) => ["group", "size", "controls", "readings"].includes(key)),
  );
