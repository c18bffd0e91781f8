// Requests to the service. The key stays in this tab, and travels only in a header.

import { memory } from "./dom.js";

const ROOT = new URL("..", import.meta.url); // a proxy may have put a prefix before it

let key = memory.get("key");
let away = false;

export const hasKey = () => Boolean(key);

export function useKey(value) {
  key = value;
  memory.set("key", value);
}

class ApiError extends Error {
  constructor(status, message, faults = []) {
    super(message);
    this.status = status;
    this.faults = faults;
    away ||= this.passing;
  }

  /** Whether the same request may succeed later. */
  get passing() {
    return this.status === 0 || this.status >= 502;
  }
}

export async function request(path, { body, headers = {}, ...options } = {}) {
  if (key) headers.Authorization = `Bearer ${key}`;
  if (body !== undefined) {
    headers["Content-Type"] = "application/json";
    Object.assign(options, { method: "POST", body: JSON.stringify(body) });
  }
  const response = await fetch(new URL(path, ROOT), { ...options, headers }).catch(unreachable);
  if (away && response.ok && path.startsWith("v1/jobs")) {
    away = false; // Only these show that Redis is there too.
    dispatchEvent(new Event("service-back"));
  }
  if (response.ok) return response;
  if (response.status === 401) dispatchEvent(new Event("needs-key"));
  const problem = await response.json().catch(() => ({}));
  throw new ApiError(response.status, problem.detail ?? response.statusText, problem.errors);
}

function unreachable(error) {
  throw error.name === "AbortError" ? error : new ApiError(0, "The service cannot be reached.");
}

export const json = async (path, options) => (await request(path, options)).json().catch(unreachable);

export const text = async (path, options) => (await request(path, options)).text().catch(unreachable);
