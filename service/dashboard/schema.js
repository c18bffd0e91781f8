// What the problem's JSON Schema says of a path, such as sensors.blood.noise.

import { json } from "./api.js";

const EACH = "Each name stands for ";

let root;

export async function loadSchema() {
  root ??= await json("schema.json");
}

/** Every shape that a place may have, with references and alternatives spelt out. */
function shapes(schema) {
  if (!schema || typeof schema !== "object") return [];
  const inner = schema.$ref ? [root.$defs[schema.$ref.split("/").at(-1)]] : (schema.anyOf ?? schema.oneOf ?? []);
  return [schema, ...inner.flatMap(shapes)];
}

function child(shape, step) {
  if (step[0] === "[") return shape.items;
  return Object.hasOwn(shape.properties ?? {}, step) ? shape.properties[step] : shape.additionalProperties;
}

function shapesAt(path) {
  const steps = path.match(/\[\d+\]|[^.[]+/g) ?? [];
  return steps.reduce((found, step) => found.flatMap((shape) => shapes(child(shape, step))), shapes(root));
}

/** The keys that the mapping at a path may have. `known` holds the values of those that it has. */
export function keysAt(path, known = {}) {
  const fits = ({ properties }) => {
    const law = properties.distribution;
    if (!known.distribution) return true;
    return law && (law.enum ?? [law.const]).includes(known.distribution);
  };
  const mappings = shapesAt(path).filter((shape) => shape.properties && fits(shape));
  return [...new Set(mappings.flatMap((shape) => Object.keys(shape.properties)))].filter((key) => key[0] !== "$");
}

/** The words that the value at a path may be. */
export function wordsAt(path) {
  const words = shapesAt(path).flatMap(
    (shape) => shape.enum ?? (shape.type === "boolean" ? [true, false] : [shape.const]),
  );
  return [...new Set(words.filter((word) => word !== undefined).map(String))];
}

/** Whether the value at a path may be an expression or a name. A plain number has a pattern, for fractions. */
export const takesNames = (path) =>
  !/^(name|description|time\.unit)$/.test(path) &&
  shapesAt(path).some(
    (shape) => [shape.type].flat().includes("string") && !shape.pattern && !shape.enum && !shape.const,
  );

/** What a key means, in a sentence or two. A name of the user's own gets the meaning of its section. */
export function meaningOf(path) {
  const holder = path.replace(/(^|\.)[^.]*$/, "");
  const key = path.slice(holder.length).replace(/^\./, "");
  if (!keysAt(holder).includes(key)) {
    return shapesAt(holder).some((shape) => shape.additionalProperties)
      ? meaningOf(holder).replace(EACH, "Your own name, for ")
      : "";
  }
  const found = shapesAt(path);
  const words = wordsAt(path).filter((word) => !["true", "false"].includes(word));
  const fallback = found[0]?.default;
  return [
    found
      .find((shape) => shape.description)
      ?.description.replaceAll("`", "")
      .replace(/^name → /, EACH),
    words.length > 1 && `One of ${words.join(", ")}.`,
    fallback !== null && ["number", "string"].includes(typeof fallback) && `If left out, ${fallback}.`,
  ]
    .filter(Boolean)
    .join(" ");
}
