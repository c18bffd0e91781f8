// Finds the line of a path, such as sensors.blood.noise.sd, and the path at the caret, in YAML, JSON or TOML.
// It reads the text's outline only. The service does the parsing, so a miss here costs a line or two at worst.

const TOKEN = /"(?:[^"\\]|\\.)*"|(?<![\w)])'[^']*'|(?<!\S)#.*|[{}[\],:=]|-(?= |$)|[^\s{}[\],:="]+/g;
const unquoted = (word) => word.replace(/^(["'])(.*)\1$/, "$2");
const join = (path, key) => (path ? `${path}.${key}` : key);

/** Its `lines` give path → line, from 1, for every key and item in the text. `spellings` has the paths as written. */
export function outline(text) {
  const lines = new Map();
  const spellings = [];
  const blocks = []; // open by indentation: {column, path, dash, items}
  const brackets = []; // open by { or [: {path, current, index}
  const tables = { path: "", counts: new Map() };
  text.split("\n").forEach((line, row) => {
    const note = (path) => {
      if (!lines.has(path.toLowerCase())) lines.set(path.toLowerCase(), row + 1);
      spellings.push(path);
      return path;
    };
    const header = !brackets.length && line.match(/^(\[\[?)\s*([^\],]+?)\s*\]\]?\s*(#.*)?$/);
    if (header) return openTable(tables, header, note);
    let words = [];
    let keyed = false; // after a key, the rest of a line is its value
    for (const token of line.matchAll(TOKEN)) {
      const mark = token[0];
      const inner = brackets.at(-1);
      if (inner?.index !== undefined && !",]".includes(mark)) inner.current = note(`${inner.path}[${inner.index}]`);
      if ((mark === ":" || mark === "=") && words.length && (inner ? !inner.current : !keyed)) {
        const key = words.map((word) => unquoted(word[0])).join(" ");
        if (inner) inner.current = note(join(inner.path, key));
        else note(openBlock(blocks, words[0].index, key, tables.path));
        keyed = true;
      } else if (mark === "-" && !inner && !keyed && !words.length) {
        note(openBlock(blocks, token.index, null, ""));
      } else if (mark === "{" || mark === "[") {
        const path = inner ? (inner.current ?? inner.path) : (blocks.at(-1)?.path ?? "");
        brackets.push({ path, index: mark === "[" ? 0 : undefined });
      } else if (mark === "}" || mark === "]") {
        brackets.pop();
      } else if (mark === "," && inner) {
        inner.current = undefined;
        if (inner.index !== undefined) inner.index += 1;
      } else if (mark[0] !== "#") {
        words.push(token);
        continue;
      }
      words = [];
    }
  });
  return { lines, spellings };
}

/** What would be typed after this text: a key of the mapping at `path`, or the value at `path`. Null in a comment. */
export function placeAfter(before) {
  const line = before.slice(before.lastIndexOf("\n") + 1);
  if ([...line.matchAll(TOKEN)].at(-1)?.[0][0] === "#") return null;
  const quoted = line.replace(/\\./g, "").split('"').length % 2 === 0;
  // A made-up key goes where the caret is. If it is not taken for one, a value belongs there.
  const last = outline(`${before}§${quoted ? '"' : ""}: `).spellings.at(-1) ?? "";
  const isKey = /(^|\.)§$/.test(last);
  const path = isKey ? last.replace(/\.?§$/, "") : last;
  return { path: path.toLowerCase(), key: path.match(/([^.[]*)(\[\d+\])*$/)[1], isKey, quoted };
}

/** A YAML key, or an item if `key` is null. A list may stand in the same column as the key that holds it. */
function openBlock(blocks, column, key, root) {
  const dash = key === null;
  const closed = (block) => block.column > column || (block.column === column && (block.dash || !dash));
  while (blocks.length && closed(blocks.at(-1))) blocks.pop();
  const parent = blocks.at(-1) ?? { path: root, items: 0 };
  const path = dash ? `${parent.path}[${parent.items++}]` : join(parent.path, key);
  blocks.push({ column, path, dash, items: 0 });
  return path;
}

function openTable(tables, [, opening, name], note) {
  const path = note(
    name
      .split(".")
      .map((part) => unquoted(part.trim()))
      .join("."),
  );
  const index = tables.counts.get(path) ?? 0;
  tables.counts.set(path, index + 1);
  tables.path = opening === "[[" ? note(`${path}[${index}]`) : path;
}

/** The line of a path, or of the nearest thing that holds it; null if there is none. */
export function lineOf(path, { lines }) {
  const stated = path.match(/(?:^|, )line (\d+)$/);
  if (stated) return Number(stated[1]);
  for (let rest = path.toLowerCase(); rest; rest = rest.slice(0, Math.max(0, rest.search(/[.[][^.[]*$/)))) {
    if (lines.has(rest)) return lines.get(rest);
  }
  return null;
}
